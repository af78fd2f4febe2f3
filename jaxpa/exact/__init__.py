"""Steady-state values and gradients without simulation: by formula, or by solving the chain."""

from .solve import potentials, solve

__all__ = ["potentials", "solve"]

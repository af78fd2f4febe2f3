"""Projected stochastic approximation on Optax, and the single-run algorithm."""

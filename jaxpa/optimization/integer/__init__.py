"""The search over whole numbers, alone or with real parameters."""

from .search import solve

__all__ = ["solve"]

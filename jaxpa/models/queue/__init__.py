from .model import Queue

__all__ = ["Queue"]

from .model import Queue
from .periods import Period

__all__ = ["Period", "Queue"]

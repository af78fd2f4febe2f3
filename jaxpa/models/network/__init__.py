from .model import JobClass, Network

__all__ = ["JobClass", "Network"]

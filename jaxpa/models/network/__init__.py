from .model import Network
from .parts import JobClass, Workstation

__all__ = ["JobClass", "Network", "Workstation"]

from .model import Line
from .station import Station

__all__ = ["Line", "Station"]

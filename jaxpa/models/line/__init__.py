from .model import Line, Station

__all__ = ["Line", "Station"]

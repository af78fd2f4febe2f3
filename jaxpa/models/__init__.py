"""The systems. Each is a recursion for one replication, with no loop, device or statistics in it."""

from .base import Model, Perturbation, Ratio
from .chain import Event, JumpModel, MarkovChain
from .event_graph import Arc, EventGraph
from .hedging import Hedging
from .line.model import Line, Station
from .network import JobClass, Network
from .queue.model import Queue

__all__ = [
    "Arc", "Event", "EventGraph", "Hedging", "JobClass", "JumpModel", "Line", "MarkovChain", "Model",
    "Network", "Perturbation", "Queue", "Ratio", "Station",
]  # fmt: skip

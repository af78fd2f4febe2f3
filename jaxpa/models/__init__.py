"""The systems. Each is a recursion for one replication, with no loop, device or statistics in it."""

from .base import Model, Part, Perturbation, Ratio
from .chain import Event, MarkovChain
from .event_graph import Arc, EventGraph
from .hedging import Hedging
from .jump import JumpModel
from .line.model import Line
from .line.station import Station
from .network import JobClass, Network, Workstation
from .project import Activity, Project
from .queue.model import Queue
from .queue.periods import Period

__all__ = [
    "Activity", "Arc", "Event", "EventGraph", "Hedging", "JobClass", "JumpModel", "Line", "MarkovChain", "Model",
    "Network", "Part", "Period", "Perturbation", "Project", "Queue", "Ratio", "Station", "Workstation",
]  # fmt: skip

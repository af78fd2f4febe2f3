"""Warnings that a queue's description alone calls for."""

from typing import TYPE_CHECKING

import numpy as np

from ...core.errors import Notice
from ...distributions import Trace

if TYPE_CHECKING:
    from .model import Queue

_LEVELS = (np.arange(32) + 0.5) / 32  # an atom that none of these finds has hardly any corner


def corner(queue: "Queue") -> list[Notice]:
    """Central differences are blind to one that lies exactly between their two sides."""
    patience = queue.patience if queue._gives_up() else None
    if patience is None or patience.continuous or queue.wait_limit is None:
        return []
    times = patience.values if isinstance(patience, Trace) else patience.quantile(_LEVELS)
    if not np.isclose(times, queue.wait_limit, rtol=1e-9, atol=0).any():
        return []
    message = (
        "some customers give up exactly at wait_limit, which gives the service level a corner: its slopes and effects "
        "in the patience and in wait_limit lie between those of the two sides, and a sweep shows both"
    )
    return [Notice("ties", message)]


def idle_servers(queue: "Queue") -> list[Notice]:
    if queue.servers == 1 or not queue._has_periods() or any(each.servers is None for each in queue.periods):
        return []
    message = (
        f"servers = {queue.servers} changes nothing, since every period has its own; set periods.NAME.servers"
    )
    return [Notice("unused_parameter", message)]

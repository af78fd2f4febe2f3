"""One machine of a line."""

import numpy as np
from jaxtyping import Float

from ...core import limits
from ...core.arrays import Real
from ...core.errors import InputError, check_real, check_whole
from ...core.tree import static
from ...distributions.base import Distribution, mean_of
from ..base import Part


class Station(Part):
    """One machine of a `Line`.

    Args:
        name: What it is called in paths and metrics.
        service: Its time for one part.
        buffer: The waiting places in front of it; None is unlimited.
        failure_probability: The chance that a part breaks the machine. It needs `repair`.
        repair: How much longer such a part takes.

    Example:
        >>> pa.Station(name="weld", service=2.0, failure_probability=0.05, repair=10.0).mean_time()
        2.5
    """

    name: str = static()
    service: Distribution
    buffer: int | None = static(default=None)
    failure_probability: Real | None = None
    repair: Distribution | None = None

    def check(self) -> None:
        if self.buffer is not None:
            self._set("buffer", check_whole("buffer", self.buffer, 0, limits.BUFFER))
        if (self.failure_probability is None) != (self.repair is None):
            raise InputError("a station that breaks down needs both failure_probability and repair")
        if self.repair is not None:
            check_real("failure_probability", self.failure_probability, at_least=0, at_most=1)

    def mean_time(self) -> Real:
        """The mean time for one part, repairs included."""
        repairs: Real = 0.0
        if self.repair is not None and self.failure_probability is not None:
            repairs = self.failure_probability * mean_of(self.repair)
        return mean_of(self.service) + repairs

    def tail_moments(self) -> Float[np.ndarray, "2"]:
        """Roughly, the second and fourth moments of the time for one part, repairs included."""
        if self.repair is None or self.failure_probability is None:
            return np.array(self.service.tail_moments())
        repairs = self.failure_probability * np.array(self.repair.tail_moments())
        return np.add(self.service.tail_moments(), repairs)

"""One machine of a line."""

import numpy as np

from ...core import limits
from ...core.arrays import Real
from ...core.errors import InputError, check_real, check_whole
from ...core.tree import static
from ...distributions.base import Distribution, mean_of
from ..base import Part


class Station(Part):
    """One machine of a line. `buffer` counts the waiting places in front of it; None is unlimited.

    With `failure_probability`, each part may break the machine, which then takes `repair` longer.
    """

    name: str = static()
    service: Distribution
    buffer: int | None = static(default=None)
    failure_probability: Real = None
    repair: Distribution | None = None

    def check(self) -> None:
        if self.buffer is not None:
            self._set("buffer", check_whole("buffer", self.buffer, 0, limits.BUFFER))
        if (self.failure_probability is None) != (self.repair is None):
            raise InputError("a station that breaks down needs both failure_probability and repair")
        if self.repair is not None:
            check_real("failure_probability", self.failure_probability, at_least=0, at_most=1)

    def mean_time(self) -> Real:
        repairs = 0.0 if self.repair is None else self.failure_probability * mean_of(self.repair)
        return mean_of(self.service) + repairs

    def tail_moments(self) -> np.ndarray:
        repairs = (
            (0, 0) if self.repair is None else self.failure_probability * np.array(self.repair.tail_moments())
        )
        return np.add(self.service.tail_moments(), repairs)

"""One station of a line."""

import numpy as np
from jaxtyping import Float

from ...core import limits
from ...core.arrays import Real
from ...core.errors import InputError, check_real, check_whole, traced, unknown
from ...core.tree import static
from ...distributions.base import Distribution, mean_of
from ..base import Part


class Station(Part):
    """Identical machines of a `Line`, and the buffer that they share.

    Args:
        name: What it is called in paths and metrics.
        service: A machine's time for one part.
        buffer: The waiting places in front of it; None is unlimited.
        failure_probability: The chance that a part breaks the machine. It needs `repair`.
        repair: The time to mend a machine. The part on it then goes on where it stopped.
        servers: How many machines there are.
        scrap: The chance that a part is scrapped as it finishes here. It then leaves the line at once.
        time_to_failure: From the end of a repair to that machine's next failure. It needs `repair`.
        failures: Whether that time counts only while the machine is `"working"`, or by the `"clock"`.

    Example:
        >>> pa.Station(name="weld", service=2.0, failure_probability=0.05, repair=10.0).mean_time()
        2.5
    """

    name: str = static()
    service: Distribution
    buffer: int | None = static(default=None)
    failure_probability: Real | None = None
    repair: Distribution | None = None
    servers: int = static(default=1)
    scrap: Real | None = None
    time_to_failure: Distribution | None = None
    failures: str = static(default="working")

    def check(self) -> None:
        if self.buffer is not None:
            self._set("buffer", check_whole("buffer", self.buffer, 0, limits.BUFFER))
        self._set("servers", check_whole("servers", self.servers, 1, limits.MACHINES))
        if self.scrap is not None:
            check_real("scrap", self.scrap, at_least=0)
            if not traced(self.scrap) and self.scrap >= 1:
                raise InputError(f"scrap = {self.scrap:g} must be below 1, or no part gets through")
        self._check_breakdowns()

    def _check_breakdowns(self) -> None:
        if self.failures not in ("working", "clock"):
            raise unknown("failures", self.failures, ["working", "clock"])
        if self.time_to_failure is None:
            if self.failures == "clock":
                raise InputError('failures = "clock" needs time_to_failure and repair')
            if (self.failure_probability is None) != (self.repair is None):
                raise InputError(
                    "a station that breaks down needs both failure_probability and repair, "
                    "or both time_to_failure and repair"
                )
            if self.repair is not None:
                check_real("failure_probability", self.failure_probability, at_least=0, at_most=1)
        elif self.failure_probability is not None:
            raise InputError("give time_to_failure or failure_probability, not both")
        elif self.repair is None:
            raise InputError("a station with a time_to_failure needs a repair")
        elif not traced(self):
            life, service = mean_of(self.time_to_failure), mean_of(self.service)
            if not life > 0 or service > limits.FAILURES_PER_PART * life:
                raise InputError(
                    f"time_to_failure has a mean of {life:g}; it must be above 0, and break a machine at most "
                    f"{limits.FAILURES_PER_PART:,} times for each part"
                )

    def mean_time(self) -> Real:
        """A busy machine's mean time for one part, repairs included."""
        repairs: Real = 0.0 if self.repair is None else self._failures_per_part() * mean_of(self.repair)
        return mean_of(self.service) + repairs

    def _failures_per_part(self) -> Real:
        if self.time_to_failure is not None:
            return mean_of(self.service) / mean_of(self.time_to_failure)
        return 0.0 if self.failure_probability is None else self.failure_probability

    def tail_moments(self) -> Float[np.ndarray, "2"]:
        """Roughly, the second and fourth moments of the time for one part, repairs included."""
        if self.repair is None:
            return np.array(self.service.tail_moments())
        repairs = self._failures_per_part() * np.array(self.repair.tail_moments())
        return np.add(self.service.tail_moments(), repairs)

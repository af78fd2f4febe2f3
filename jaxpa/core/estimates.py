"""A number with its uncertainty, and how it is printed."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """A mean with its standard error and 95% interval. `float` gives the mean, and `str` its sure digits.

    Args:
        mean: The estimate itself.
        stderr: Its standard error, which is 0 for an exact answer.
        ci: The low and the high end of the interval.
        method: For a gradient, the name of the method that gave it.

    Example:
        >>> wait = pa.Estimate(mean=2.0134, stderr=0.025, ci=(1.9644, 2.0624))
        >>> print(wait)
        2.013 ± 0.049
        >>> float(wait)
        2.0134
    """

    mean: float
    stderr: float
    ci: tuple[float, float]
    method: str | None = None

    @classmethod
    def exactly(cls, value: float, method: str | None = None) -> "Estimate":
        """A `value` that has no error, with the `method` that gave it if it is a gradient."""
        return cls(float(value), 0.0, (float(value), float(value)), method)

    @property
    def half_width(self) -> float:
        """Half the length of the interval."""
        low, high = self.ci
        return (high - low) / 2

    def __float__(self) -> float:
        return self.mean

    def __str__(self) -> str:
        if not math.isfinite(self.mean + self.half_width):
            return "undefined"
        if self.half_width <= 1e-9 * abs(self.mean):
            return f"{self.mean + 0.0:.8g}"  # the sum has no sign if it is zero
        low, high = self.ci
        # An event that was hardly seen, or never, has only a bound.
        if low == 0 and self.mean < 0.9 * self.half_width:
            return f"below {high:.2g}"
        if high == self.mean == 1:
            return f"above 1 - {1 - low:.2g}"
        digits = max(1 - math.floor(math.log10(self.half_width)), 0)
        power = math.floor(math.log10(max(abs(self.mean), self.half_width)))
        if power < -4:
            mean, width = (
                f"{x / 10.0**power:.{digits + power}f}e{power}" for x in (self.mean, self.half_width)
            )
            return f"{mean} ± {width}"
        return f"{self.mean:.{digits}f} ± {self.half_width:.{digits}f}"


Gradients = dict[str, dict[str, Estimate]]

"""How a metric is worded and shown. Results carry their labels, so a report needs no model."""

import unicodedata
from dataclasses import dataclass

from .errors import InputError


@dataclass(frozen=True)
class Label:
    """The words for one metric, as `Model.metric_labels` gives them.

    Args:
        text: What sentences and charts call it.
        unit: What it is measured in, such as `"litres a day"`.
        headline: Whether reports rank what moves it. They take the first two such metrics that something moves.
        axis: For a metric named `WHAT.WHERE`, what kind of place that is, such as `"station"`.
        share: The state that it is the share of time in, such as `"blocked"`. Each place's shares add up to 1,
            and are shown as one row and one bar.

    Example:
        >>> pa.Label("water spilled", unit="megalitres a day", headline=True).unit
        'megalitres a day'
    """

    text: str
    unit: str | None = None
    headline: bool = False
    axis: str | None = None
    share: str | None = None

    def __post_init__(self) -> None:
        for key in ("text", "unit", "axis", "share"):
            value = getattr(self, key)
            if not isinstance(value, str) and (key == "text" or value is not None):
                raise InputError(f"a label's {key} = {value!r} must be text")


def printable(text: object) -> str:
    """A user's name with its control characters spelled out, so that it cannot steer a terminal."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cf", "Cs") else c for c in str(text))


def shortened(name: object, most: int = 34) -> str:
    """A name that fits beside a chart."""
    text = printable(name)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"

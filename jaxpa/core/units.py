"""Units of time, and lengths, times of day and weekdays as people write them."""

import re

from .errors import InputError, check_real, unknown

UNITS = {"milliseconds": 1e-3, "seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0}
DAY = UNITS["days"]

_SHORT = {
    "ms": "milliseconds",
    "m": "minutes",
    "mins": "minutes",
    "secs": "seconds",
    "hr": "hours",
    "hrs": "hours",
}
_WEEK = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_LENGTH = re.compile(r"(\d+\.?\d*|\.\d+) ?([a-z]+)")
_CLOCK = re.compile(r"(\d\d?):([0-5]\d)(?::([0-5]\d))?")


def seconds_in(unit: str) -> float:
    if not isinstance(unit, str) or unit not in UNITS:
        raise unknown("unit", unit, UNITS)
    return UNITS[unit]


def bare_number(key: str, value: float | str) -> float | None:
    """None if `value` is text that says more than a number."""
    if isinstance(value, str):
        try:
            value = float(value)
        except ValueError:
            return None
    check_real(key, value, at_least=0)
    return float(value)


def length_in_seconds(key: str, text: str) -> float:
    """Of text such as `30min` or `1.5 hours`."""
    if match := _LENGTH.fullmatch(text.strip().lower()):
        word = _SHORT.get(match[2], match[2])
        if len(units := [unit for unit in UNITS if unit.startswith(word)]) == 1:
            check_real(key, float(match[1]))
            return float(match[1]) * UNITS[units[0]]
    raise InputError(
        f"{key} = {text!r} is not a length of time; write it like 30min, 1h or 90s, or as a number"
    )


def time_of_day(key: str, text: object) -> float:
    """Seconds from midnight."""
    if match := _CLOCK.fullmatch(str(text).strip()):
        hours, minutes, seconds = map(int, match.groups("0"))
        if (found := 3600.0 * hours + 60 * minutes + seconds) <= DAY:
            return found
    raise InputError(f"{key} = {text!r} is not a time of day; write it like 07:30 or 22:00")


def days_of_the_week(text: object) -> list[int]:
    """From 0 for Monday, for text such as `mon-fri` or `sat,sun`."""

    def number(word: str) -> int:
        if len(found := [i for i, name in enumerate(_WEEK) if name.startswith(word.strip().lower())]) != 1:
            raise InputError(f"weekdays = {text!r} is not understood; write it like mon-fri or sat,sun")
        return found[0]

    spans = [[number(word) for word in part.split("-", 1)] for part in str(text).split(",")]
    return [(span[0] + i) % 7 for span in spans for i in range((span[-1] - span[0]) % 7 + 1)]


def on_the_clock(seconds: float) -> str:
    """As 07:30, with seconds only if it has any."""
    minutes, rest = divmod(round(seconds, 3) % DAY, 60)
    text = "{:02.0f}:{:02.0f}".format(*divmod(minutes, 60))
    return text + f":{rest:06.3f}".rstrip("0").rstrip(".") if rest else text

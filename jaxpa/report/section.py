"""A titled part of a report, which the terminal and the page both show."""

from collections.abc import Sequence
from typing import NamedTuple


class Section(NamedTuple):
    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = ()
    figure: str | None = None  # the name of the figure that goes with it
    code: str = ""  # to paste, so shown as it is
    page_only: bool = False  # too much for the terminal

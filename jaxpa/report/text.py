"""A result as tables for the terminal."""

import unicodedata
from collections.abc import Sequence

from ..core.labels import printable
from ..core.results import Outcome
from .sections import describe, sections


def _columns(character: str) -> int:
    if unicodedata.combining(character):
        return 0
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1


def _width(text: str) -> int:
    return sum(map(_columns, text))


def table_text(header: Sequence[object], rows: Sequence[Sequence[object]]) -> str:
    lines = [[printable(cell) for cell in line] for line in (header, *rows)]
    widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(c + " " * (w - _width(c)) for c, w in zip(line, widths, strict=True)).rstrip()
        for line in lines
    )


def as_text(result: Outcome) -> str:
    blocks = [describe(result)]
    if slow := result.run.get("slow_operations"):
        blocks[0] += (
            f"\nThe model's step uses {printable(', '.join(slow))}, which keeps it off the fast path."
        )
    for section in (each for each in sections(result) if not each.page_only):
        table = [table_text(section.header, section.rows)] if section.rows else []
        notes = [printable(note) if table else f"  {printable(note)}" for note in section.notes]
        blocks.append("\n".join([printable(section.title), *table, *notes, *section.code.splitlines()]))
    return "\n\n".join(blocks)

"""Names that differ by a slip of the keyboard."""

import difflib
import re


def look_alike(one: str, other: str) -> bool:
    """Whether two names are equal but for case and spacing, or for one slip in a long word.

    Args:
        one: A name.
        other: Another.

    Returns:
        Whether one may be a mistyping of the other.

    Example:
        >>> pa.kit.look_alike("welding", "wedling"), pa.kit.look_alike("press 1", "press 2")
        (True, False)
    """
    words, other_words = _words(one), _words(other)
    if "".join(words) == "".join(other_words):
        return one != other and max(len(one), len(other)) > 1
    if len(words) != len(other_words):
        return False
    differing = [(a, b) for a, b in zip(words, other_words, strict=True) if a != b]
    return len(differing) == 1 and _one_slip(*differing[0])


def _words(name: str) -> list[str]:
    """Its runs of letters, and of digits."""
    return re.findall(r"[^\W\d_]+|\d+", name.casefold())


def _one_slip(one: str, other: str) -> bool:
    """A letter is dropped, added, changed or swapped, and not the last, which numbers things as in `cutA`."""
    if min(len(one), len(other)) < 3 or max(len(one), len(other)) < 4 or not (one + other).isalpha():
        return False
    matched = sum(block.size for block in difflib.SequenceMatcher(None, one, other).get_matching_blocks())
    return matched >= max(len(one), len(other)) - 1 and one[:-1] != other[:-1]

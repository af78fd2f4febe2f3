"""Names that differ by a slip of the keyboard."""

import difflib
import re


def look_alike(one: str, other: str) -> bool:
    """Equal but for case and spacing, or for one slip in a long word. `press 1` and `press 2` are not."""
    words = [re.findall(r"[^\W\d_]+|\d+", name.casefold()) for name in (one, other)]
    if "".join(words[0]) == "".join(words[1]):
        return one != other and max(len(one), len(other)) > 1
    if len(words[0]) != len(words[1]):
        return False
    pairs = [pair for pair in zip(*words, strict=True) if pair[0] != pair[1]]
    return len(pairs) == 1 and _one_slip(*pairs[0])


def _one_slip(one: str, other: str) -> bool:
    """A letter is dropped, added, changed or swapped, and not the last, which numbers things as in `cutA`."""
    if min(len(one), len(other)) < 3 or max(len(one), len(other)) < 4 or not (one + other).isalpha():
        return False
    matched = sum(block.size for block in difflib.SequenceMatcher(None, one, other).get_matching_blocks())
    return matched >= max(len(one), len(other)) - 1 and one[:-1] != other[:-1]

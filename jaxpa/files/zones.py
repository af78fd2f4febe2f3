"""Time zones, as logs write them after a time of day."""

import re
from collections.abc import Collection

_HOURS = {
    "Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2,
    "EET": 2, "EEST": 3, "MSK": 3, "SAST": 2, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5,
    "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "NST": -3.5, "NDT": -2.5, "ADT": -3,
    "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8,
    "HST": -10,
}  # fmt: skip
# These name several zones, and are known only by the company that they keep.
_SHARED = {
    "CST": (-6, {"CDT", "EST", "EDT", "MST", "MDT", "PDT"}),
    "AST": (-4, {"ADT"}),
    "BST": (1, {"GMT"}),
}
_NAME = rf"(?i:{'|'.join(sorted(_HOURS, key=len, reverse=True))})|[A-Z]{{1,4}}T"
# After an offset, a name or a remark in brackets only says it again.
ZONE = rf"(?:(?i:utc|gmt|z)? ?[-+]\d\d?(?::?\d\d)?(?: (?:{_NAME})\b)?(?: ?[(\[][^)\]]*[)\]])?|(?:{_NAME})\b)"
_OFFSET = re.compile(r"([-+])(\d\d?):?(\d\d)?(?!\d)")


def offset(zone: str, company: Collection[str]) -> float | None:
    """Seconds ahead of UTC, or None if that is unsure. `company` is every zone in the log, in capitals."""
    if match := _OFFSET.search(zone):
        hours, minutes = int(match[2]), int(match[3] or 0)
        real = hours <= 14 and minutes in (0, 30, 45)
        return int(match[1] + "1") * (3600 * hours + 60 * minutes) if real else None
    if zone in _HOURS:
        return 3600 * _HOURS[zone]
    if zone in _SHARED and _SHARED[zone][1].intersection(company):
        return 3600 * _SHARED[zone][0]
    return 0 if len(company) == 1 else None  # a log in one zone has the same gaps in any

"""Turns a summary's intervals and sets into cells of a table."""

import math
from collections.abc import Mapping
from typing import Any

from parddc.inference.sets.stored import MARKS
from parddc.report.formats.tables import Interval

SETS = ("ellipsoid", "likelihood")


def sets_of(quantity: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return a quantity's sets, whether or not the user has restricted the shocks; empty if it has none."""
    return quantity.get("restricted_set") or quantity["identified_set"] or {}


def interval(ends: list[float | None] | None, marks: tuple[str, str] = ("", "")) -> Interval | None:
    """Return the cell for a pair of endpoints from a summary, where None is an infinite one."""
    if ends is None:
        return None
    low, high = (far if end is None else end for end, far in zip(ends, (-math.inf, math.inf), strict=True))
    return Interval(low, high, marks)


def robust_ends(entry: Mapping[str, Any] | None) -> list[float | None] | None:
    """Return the ends of the robust interval that belongs to a quantity, its logit or its sets, if any."""
    robust = entry and entry.get("robust")
    return [robust["lower"], robust["upper"]] if robust else None


def robust_set_interval(quantity: Mapping[str, Any]) -> Interval | None:
    """Return a quantity's robust likelihood set, with the marks of the plain one."""
    plain = set_interval(quantity, "likelihood")
    return plain and interval(robust_ends(sets_of(quantity)), plain.marks)


def set_interval(quantity: Mapping[str, Any], kind: str) -> Interval | None:
    """Return a quantity's credible set of this kind, with its unsettled endpoints marked."""
    sets = sets_of(quantity)
    if not sets or sets[kind] is None:
        return None
    low, high = (MARKS[status] for status in sets["status"][kind])
    pairs = zip(sets[kind], sets["status"][kind], strict=True)
    return interval([None if status == "unbounded" else end for end, status in pairs], (low, high))


def level_text(level: float) -> str:
    """Return a level as a percentage, such as "95%" or "99.9%"."""
    return f"{100 * level:.10g}%"

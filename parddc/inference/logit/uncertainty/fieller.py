"""Computes Fieller's interval for q = N / D: all q at which N - q D is within z standard errors of zero.

The delta method's interval is always finite, so it cannot keep its level where D may be zero.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple


class Denominator(NamedTuple):
    """Describes D divided by its estimate: its variance, and its covariance with the ratio."""

    variance: float
    covariance: float
    signed: bool  # whether D is known to have its estimate's sign


def fieller(estimate: float, se: float, z: float, denominator: Denominator) -> list[float | None]:
    """Return the ends, from the ratio's estimate and delta-method error. None stands for an infinite one."""
    # With t = q - estimate, the condition is t^2 <= z^2 (se^2 - 2 t covariance + t^2 variance).
    # That is a t^2 + 2 b t + c <= 0.
    a = 1 - z**2 * denominator.variance
    b = z**2 * denominator.covariance
    c = -((z * se) ** 2)
    if not se:
        return [estimate, estimate]
    if not a or b**2 < a * c:
        return [None, None]
    low, high = sorted(estimate + (side * math.sqrt(b**2 - a * c) - b) / a for side in (-1, 1))
    if a > 0:
        return [low, high]
    if not denominator.signed:  # all but the gap between the roots
        return [None, None]
    return [high, None] if estimate >= high else [None, low]


def hull(intervals: Sequence[Sequence[Any]]) -> list[float | None]:
    """Return the smallest interval that holds all of these, where None is an infinite end."""
    lows, highs = zip(*intervals, strict=True)
    return [None if None in lows else float(min(lows)), None if None in highs else float(max(highs))]


def fieller_hull(estimate: float, se: float, z: float, denominators: list[Denominator]) -> list[float | None]:
    """Return the smallest interval that holds Fieller's for each of a quantity's denominators."""
    return hull([fieller(estimate, se, z, denominator) for denominator in denominators])

"""Finds the distance at which a quantity's bounds first reach a threshold."""

import math
from typing import NamedTuple

from parddc.inference.sensitivity.jobs import End, Maximum, Result
from parddc.inference.sensitivity.search import CONVERGED, UNCONVERGED
from parddc.inference.sensitivity.searcher import Searcher
from parddc.inference.sensitivity.widening import Widening

_MOST_REFINEMENTS = 8  # each searches for a maximum and an end
# Shares of the root of the distance.
_ROOT_TOLERANCE = 0.005  # a smaller change ends the search
_BRACKET_TOLERANCE = 0.02  # if the outer end is unbounded, the bracket must also be narrower than this
_WIDEST_BRACKET = 0.05  # that counts as converged once the refinements are used up


class Breakdown(NamedTuple):
    """Finds the distance at which an end reaches `threshold`, between (distance, end) pairs around it."""

    quantity: str
    side: int
    threshold: float
    inside: tuple[float, float]
    outside: tuple[float, float]
    robust: bool = False  # whether those ends are

    @property
    def name(self) -> str:
        name = f"{self.quantity} reaches {self.threshold!r} from {self.inside[0]!r} to {self.outside[0]!r}"
        # Robust ends depend on the clusters, which may change while a folder's plain ends still hold.
        return f"{name}, robustly from {self.inside[1]:.6g} to {self.outside[1]:.6g}" if self.robust else name

    def _end_at(self, searcher: Searcher, distance: float) -> Result:
        """Return the end at one distance, made robust if the bracket's are."""
        maximum, place = Maximum(distance)(searcher), (distance, self.side)
        end = End(self.quantity, distance, self.side, maximum)(searcher)
        if not self.robust:
            return end
        return Widening(self.quantity, {distance: maximum}, {place: end})(searcher)[place].result

    def __call__(self, searcher: Searcher) -> Result:
        """Apply regula falsi to the square root of the distance, in which ends are nearly linear.

        The bracket has two pairs (root of a distance, how far its end lies past the threshold). It is halved
        while its outer end is unbounded.
        """
        bracket = [
            (math.sqrt(x), self.side * (end - self.threshold)) for x, end in (self.inside, self.outside)
        ]
        status, steps, root = CONVERGED, 0, math.nan
        for _ in range(_MOST_REFINEMENTS):
            (low, below), (high, above) = bracket
            share = below / (below - above) if math.isfinite(above) else 0.5
            previous, root = root, low + share * (high - low)
            is_pinned = math.isfinite(above) or high - low < _BRACKET_TOLERANCE * high
            if abs(root - previous) < _ROOT_TOLERANCE * root and is_pinned:
                break
            probe = low + min(max(share, 0.02), 0.98) * (high - low)
            end = self._end_at(searcher, probe**2)
            steps += end.steps
            if end.status == UNCONVERGED:
                status = UNCONVERGED
            gap = self.side * (end.value - self.threshold)
            if math.isnan(gap):
                break
            bracket[1 if gap >= 0 else 0] = probe, gap
        else:
            status = status if bracket[1][0] - bracket[0][0] < _WIDEST_BRACKET * root else UNCONVERGED
        return Result(root**2, status, steps)

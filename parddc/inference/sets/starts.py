"""Chooses where climbs start: at draws, at landmarks, or at the best end so far, once it is shaken.

A climb is a local search for one end of a quantity's likelihood set, and a landmark is a far point that an
earlier climb has passed (see `endpoints.py`). Results by side have the lower end first. A mixture has a row
(weight, scale, locations) for each component.
"""

from collections.abc import Callable, Sequence

import numpy as np

from parddc.model.parameters.draws import Draws
from parddc.outcomes.normalisation import scale_factor

STRETCHES = 32  # of the run, each of which gives its extreme draw as a start
ORDINARY = 256  # starts at typical draws
SHAKEN_COMPONENTS = 12  # the most that a shaken mixture keeps, which leaves room for one renewal's births
JITTER = 0.1  # of its locations, in units of the shocks' usual size
_GOLDEN = (5**0.5 - 1) / 2  # multiples of it spread evenly over (0, 1)

_Group = tuple[Draws, np.ndarray, np.ndarray]  # draws, some of their rows, and the values there


def _extremes(groups: Sequence[_Group], sign: int) -> list[Draws]:
    """Return each group's draw with the least (`sign` -1) or the greatest value, the furthest first."""
    found = []
    for draws, rows, values in groups:
        if np.isfinite(values).any():
            best = np.nanargmax(sign * values)
            found.append((-sign * values[best], draws.take(rows[best : best + 1])))
    return [point for _, point in sorted(found, key=lambda pair: pair[0])]


def among_draws(draws: Draws, values: np.ndarray) -> list[list[Draws]]:
    """Return for each side the extreme draws of separate stretches of the run."""
    rows = np.flatnonzero(np.isfinite(values))
    groups = [(draws, part, values[part]) for part in np.array_split(rows, min(len(rows), STRETCHES))]
    return [_extremes(groups, sign) for sign in (-1, 1)]


def across_scales(draws: Draws) -> list[Draws]:
    """Return typical draws, of which the first few already span the range of the scale factor.

    A quantity's extreme draws are alike, and may share a local optimum. Better ones often differ in scale.
    """
    some = draws.take(slice(None, None, max(1, len(draws.theta) // 1000)))
    order, shares = np.argsort(scale_factor(some), kind="stable"), (0.99 - _GOLDEN * np.arange(ORDINARY)) % 1
    return [some.take(order[[int(share * len(order))]]) for share in shares]


def among_landmarks(landmarks: Sequence[Draws], at: Callable[[Draws], np.ndarray]) -> list[list[Draws]]:
    """Return for each side the extreme landmarks of separate climbs. `at` gives the quantity."""
    if not landmarks:
        return [[], []]
    together, stops = Draws.stacked(landmarks), np.cumsum([len(each.theta) for each in landmarks])
    there = at(together)
    groups = [(together, part, there[part]) for part in np.split(np.arange(stops[-1]), stops[:-1])]
    return [_extremes(groups, sign) for sign in (-1, 1)]


def _merged(mixture: np.ndarray, blur: float) -> np.ndarray:
    """Merge components until few are left, and none would coincide at scales of `blur`. The mean stays."""
    mixture = mixture.copy()
    while len(mixture) > 1:
        weights, scales, locations = mixture[:, 0], np.maximum(mixture[:, 1], blur), mixture[:, 2:]
        distances = ((locations[:, None] - locations) ** 2).sum(axis=2) / np.outer(scales, scales)
        distances += np.log(scales[:, None] / scales) ** 2
        if crowded := len(mixture) > SHAKEN_COMPONENTS:
            # With too many components, merge the pair whose loss is least, which favours light ones.
            distances /= 1 / weights[:, None] + 1 / weights
        np.fill_diagonal(distances, np.inf)
        i, j = divmod(int(distances.argmin()), len(mixture))
        if not crowded and distances[i, j] > 1:
            break
        total = weights[i] + weights[j]
        mixture[i] = total, *(weights[[i, j]] @ mixture[[i, j], 1:] / total)
        mixture = np.delete(mixture, j, axis=0)
    return mixture


def shaken(mixture: np.ndarray, blur: float, unit: float, random: np.random.Generator) -> np.ndarray:
    """Return a mixture with the same mean and rough shape, no scale below `blur`, and few components.

    Its rows are (weight, scale, locations), and `unit` is the shocks' usual size.
    """
    mixture = _merged(mixture, blur)
    jitter = JITTER * unit * random.normal(size=mixture[:, 2:].shape)
    mixture[:, 2:] += jitter - mixture[:, 0] @ jitter
    mixture[:, 1] = np.maximum(mixture[:, 1], blur)
    return mixture

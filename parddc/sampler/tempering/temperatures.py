"""Sets a ladder's inverse temperatures, from 1 down to 0, and tunes them towards equal swap rates.

Following Syed, Bouchard-Côté, Deligiannidis and Doucet, rejection rates measure the distance between rungs,
and new rungs are set at equal distances. A rate saturates at 1 where rungs are far apart, so it is first
turned into the distance d that would give it if the log-likelihood were normal: rate = erf(d sqrt(pi) / 2).
"""

import math
from statistics import NormalDist

import numpy as np

LEAST_REJECTION = 1e-3  # keeps neighbours apart
MOST_REJECTION = 1 - 1e-4  # keeps their distance finite
LEAST_ABOVE_ZERO = 1e-250  # of the temperatures but the last, whose logarithms are taken
LEAST_TUNING_SWEEPS = 10  # between two tunings
# The shares of warm-up after which they are tuned. The rest lets each rung's moves adapt to its final one.
_TUNING_SHARES = (1 / 128, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 0.45, 0.7)


def first_temperatures(rungs: int, observations: float) -> np.ndarray:
    """Return temperatures that fall geometrically towards 1 / observations, and then 0 for the prior."""
    if rungs == 1:
        return np.ones(1)
    return np.append(max(observations, 10.0) ** -(np.arange(rungs - 1) / (rungs - 1)), 0.0)


def tuning_sweeps(warmup: int, rungs: int) -> list[int]:
    """Return the sweeps after which the temperatures are tuned. With two rungs there is none to tune."""
    sweeps = [0]
    for share in _TUNING_SHARES if rungs > 2 else ():
        if int(share * warmup) >= sweeps[-1] + LEAST_TUNING_SWEEPS:
            sweeps.append(int(share * warmup))
    return sweeps[1:]


def distances(accepted: np.ndarray, possible: np.ndarray) -> np.ndarray:
    """Return each pair's distance, from its summed acceptance probabilities and its number of swaps."""
    rejection = 1 - np.divide(accepted, possible, out=np.full(len(accepted), 0.5), where=possible > 0)
    rates = np.clip(rejection, LEAST_REJECTION, MOST_REJECTION)
    return np.array([NormalDist().inv_cdf((1 + rate) / 2) for rate in rates]) * math.sqrt(2 / math.pi)


def tuned(temperatures: np.ndarray, accepted: np.ndarray, possible: np.ndarray) -> np.ndarray:
    """Return inverse temperatures at equal distances, given the swaps between the present ones."""
    position = np.append(0.0, np.cumsum(distances(accepted, possible)))
    wanted = np.linspace(0, position[-1], len(temperatures))
    moved = np.exp(np.interp(wanted, position[:-1], np.log(temperatures[:-1])))
    # Logarithms do not reach the prior. A power does, steeply, as log-likelihoods span many decades there.
    moved *= np.minimum((position[-1] - wanted) / (position[-1] - position[-2]), 1.0) ** 3
    return np.concatenate([[1.0], np.maximum(moved[1:-1], LEAST_ABOVE_ZERO), [0.0]])

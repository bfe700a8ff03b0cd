"""Computes robust versions of a run's posterior intervals and likelihood sets.

The spreads behind them are kept in the run's folder. That saves the next summary the work, and serves
outcomes written in Python once their code is gone. A spread's key is its quantity's name, followed for the
end of a set by a space and that end's value.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.special import ndtr

from parddc.errors import InputError
from parddc.inference.robust.spread import Spread, normal_quantile, robust_entry
from parddc.inference.sets.results import CredibleSets, draw_of_point
from parddc.inference.summaries.posterior_influence import Leading, PosteriorInfluence, SetEnd, winsorised
from parddc.outcomes.of_draws import Quantities
from parddc.store.folder import DESIGN, RunFolder

EXTRA = "robust"
_NO_INTERVAL = ("m", "loglik")
_CONSTANT = 1e-6  # of the added variance; a posterior's that is smaller has no shape worth stretching
# An end this near to zero, as a share of the set's length, is a limit that ever heavier tails approach, or
# that a sign imposes. Other data would leave it there.
_AT_ZERO = 1e-3


def _digests(folder: RunFolder, logliks: np.ndarray) -> dict[str, str]:
    """Return what stored spreads depend on."""
    design = (folder.path / DESIGN).read_bytes() if folder.design.recorded else b""
    return {
        "design": hashlib.sha256(design).hexdigest(),
        "draws": hashlib.sha256(logliks.tobytes()).hexdigest(),
    }


def _stored(folder: RunFolder, digests: Mapping[str, str], without_code: Sequence[str]) -> dict[str, Any]:
    """Return the stored spreads that still hold, given the `digests` of the design and the draws.

    More draws outdate them, except those of the quantities `without_code`, which cannot be found again.
    """
    with suppress(InputError, KeyError, TypeError):  # a damaged record only costs its work
        record = folder.read_extra(EXTRA)
        if record and record["design"] == digests["design"]:
            fresh = record["draws"] == digests["draws"]
            return {
                key: Spread(*spread)
                for key, spread in record["spreads"].items()
                if fresh or key.partition(" ")[0] in without_code
            }
    return {}


class RobustRun:
    """Gives the robust intervals of quantities with the draws `values` (chain, draw), and of any `sets`.

    `quantities` has any code that is at hand. The values are those that the run `stored`, or else those of
    new estimands at every `thin`th draw. `leading` gives the logit's gradients in the first stages, which
    pick the directions to differentiate in. `lacking` names the quantities that get no interval for want of
    their code.
    """

    def __init__(
        self,
        folder: RunFolder,
        quantities: Quantities,
        values: Mapping[str, np.ndarray],
        level: float,
        sets: CredibleSets | None,
        leading: Leading,
        stored: bool = True,
        thin: int = 1,
    ) -> None:
        self._target, self._estimands, self._values = folder.target, quantities.estimands, values
        self._level, self._folder = level, folder if stored else None
        logliks = next(draws for name, draws in folder.scalars() if name == "loglik")
        self._best_loglik = float(logliks.max())
        self._influence = PosteriorInfluence(folder, quantities, leading, thin)
        self.first_stages = self._influence.sandwich.first_stages
        names = [name for name in values if name not in _NO_INTERVAL and np.isfinite(values[name]).all()]
        # How the transitions move an outcome cannot be found without its code.
        without_code = set(quantities.names) - set(quantities.computable) if self.first_stages.rank else set()
        self._digests = _digests(folder, logliks)
        self._spreads = _stored(folder, self._digests, list(without_code)) if stored else {}
        self.lacking = [name for name in names if name in without_code and name not in self._spreads]
        self._computable = [name for name in names if name not in without_code]
        self.use_sets(sets or CredibleSets(level, {}, None, None, [], {}, {}))

    def use_sets(self, sets: CredibleSets) -> None:
        """Take these sets for the run's, and find whatever spreads are not yet known."""
        self._sets, influence = sets, self._influence
        # How far the likelihood set reaches below the best draw, in log points
        depth = self._best_loglik - (sets.likelihood_bound or 0.0)
        self._depth = max(depth, normal_quantile(self._level) ** 2 / 2)
        ends = {name: self._ends(name) for name in self._computable}
        ends = {name: own for name, own in ends.items() if not self._spreads.keys() >= {name, *own}}
        if not ends:
            return
        if new := {name: self._values[name] for name in ends if name not in influence.gradients}:
            self._spreads |= influence.spreads(new)
        self._spreads |= influence.end_spreads(
            {key: end for own in ends.values() for key, end in own.items()}
        )
        if self._folder:
            with suppress(OSError):  # a read-only folder is analysed all the same
                self._folder.write_extra(EXTRA, self._digests | {"spreads": self._spreads})

    def _keys(self, name: str) -> list[str | None]:
        """Return the keys of the two ends' spreads, or None for an end that is unbounded."""
        entry = self._sets.by_quantity[name]
        pairs = zip(entry["likelihood"], entry["status"]["likelihood"], strict=True)
        return [None if status == "unbounded" else f"{name} {end!r}" for end, status in pairs]

    def _ends(self, name: str) -> dict[str, SetEnd]:
        """Return the bounded ends of a quantity's likelihood set, by the keys of their spreads.

        An end's multiplier is how far it would move if the set were one log point deeper.
        """
        if name not in self._sets.points:
            return {}
        found, median = {}, np.median(self._values[name])
        values, records = self._sets.by_quantity[name]["likelihood"], self._sets.points[name]
        for side, key, value, record in zip((-1, 1), self._keys(name), values, records, strict=True):
            # A quadratic log-likelihood has this multiplier. A set-identified end has less, so a larger
            # one comes from a search that had not arrived.
            regular = abs(value - median) / (2 * self._depth)
            if key:
                point = draw_of_point(record, self._target.family)
                found[key] = SetEnd(name, point, side * min(record.get("multiplier") or regular, regular))
        return found

    def _limits(self, name: str) -> tuple[float, float]:
        return self._estimands.natural_limits(self._target.model, self._target.prior.signs, name)

    def interval(self, name: str, hpd: list[float] | None) -> dict[str, Any] | None:
        """Return the robust version of the `hpd` interval, with the chance that the quantity is "positive".

        The draws are stretched about their median until they gain the excess of the robust variance over the
        plain one. Draws that hardly vary are replaced by a normal distribution with that excess.
        """
        if hpd is None or not (spread := self._spreads.get(name)):
            return None
        draws = self._values[name].ravel()
        median, variance = np.median(draws), winsorised(draws).var()
        lacking, limits = max(spread.calibrated(self._level) - spread.plain, 0), self._limits(name)
        if variance >= _CONSTANT * lacking:
            stretch = math.sqrt(1 + lacking / variance) - 1 if lacking else 0.0
            low, high = (end + stretch * (end - median) for end in hpd)
            positive = np.mean(np.clip(draws + stretch * (draws - median), *limits) > 0)
        else:
            low, high = median + normal_quantile(self._level) * math.sqrt(lacking) * np.array([-1, 1])
            positive = ndtr(median / math.sqrt(lacking))
        ends = [min(low, hpd[0]), max(high, hpd[1])]
        return robust_entry(ends, hpd, limits, spread, self._level) | {"positive": float(positive)}

    def likelihood_set(self, name: str, interval: Mapping[str, Any] | None) -> dict[str, Any] | None:
        """Return the set with each end moved out by the error that it lacks, times the set's threshold.

        The threshold is the root deviance at the set's edge. What an end lacks is the excess of its robust
        standard error over the plain one. The result also holds the posterior's robust `interval`.
        """
        if name not in self._sets.points:
            return None
        keys, values = self._keys(name), self._sets.by_quantity[name]["likelihood"]
        spreads = [self._spreads.get(key or "") for key in keys]
        if not any(spreads) or any(key and not spread for key, spread in zip(keys, spreads, strict=True)):
            return None
        plain = [value if key else None for key, value in zip(keys, values, strict=True)]
        ends: list[Any] = list(plain)
        gains = {}
        threshold, attained = math.sqrt(2 * self._depth), self._ends(name)
        for side, (key, spread) in enumerate(zip(keys, spreads, strict=True)):
            if key and spread and abs(values[side]) > _AT_ZERO * (values[1] - values[0]):
                error = spread.plain_error(threshold, abs(attained[key].multiplier))
                gains[spread] = threshold * max(math.sqrt(spread.calibrated(self._level)) - error, 0)
                ends[side] += (2 * side - 1) * gains[spread]
        for side, (furthest, end) in enumerate(zip((min, max), ("lower", "upper"), strict=True)):
            if interval and ends[side] is not None:
                ends[side] = furthest(ends[side], interval[end])
        widest = max(filter(None, spreads), key=lambda spread: gains.get(spread, 0.0))
        return robust_entry(ends, plain, self._limits(name), widest, self._level)

"""Adds to the logit fit what hidden types need: the shares' directions, many starts, and the labels."""

from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.special import logsumexp

from parddc.inference.logit.newton import MeanLoglik
from parddc.inference.logit.rivals import SAME_MAXIMUM, widest_gap
from parddc.likelihood.histories import TypeHistories
from parddc.model.label_switching.relabellings import Relabelling, exchanges, relabellings, usual_order
from parddc.sampler.prior import Rows
from parddc.support.words import Caution

Preference = Callable[[Mapping[str, float]], float]  # among labellings of one fit; higher is better

_STARTS_A_TYPE = 4  # in a round
_MEASURED_STARTS_A_TYPE = 12  # measurements make more maxima, and all the high ones are to be found
_MOST_ROUNDS = 4  # of random starts
_LEAST_AGREEING = 3  # starts must reach the best maximum, or there is another round of them
_SPREADS = (0.5, 1.0, 2.0)  # of the starts, in log odds
_MEASURED_REACH = 0.35  # a measurement's mean is moved by that share of those, in its standard deviations


def preferring(signs: Mapping[str, int], priors: Mapping[str, Rows] | None = None) -> Preference:
    """Return a score that favours labellings with more of these signs, and then a higher prior density.

    `signs` has 1 or -1 by parameter. Each of the `priors` is a normal mixture, as rows (weight, mean, sd).
    """

    def preference(theta: Mapping[str, float]) -> float:
        value = -1e9 * sum(sign * theta.get(name, 0) < 0 for name, sign in signs.items())
        for name, rows in (priors or {}).items():
            weights, means, sds = np.array(rows).T
            value += logsumexp(-0.5 * ((theta[name] - means) / sds) ** 2, b=weights / sds)
        return value

    return preference


def _starts_note(logliks: np.ndarray, agreeing: int, has_measurements: bool) -> str:
    """Say how many starts reached the first of their `logliks`, which descend."""
    starts = len(logliks)
    if agreeing == starts:
        return f"All {starts} starts of the logit fit reached the same log-likelihood."
    if has_measurements and agreeing > starts / 2:  # of so many starts, a few stray in most fits
        return f"{agreeing} of {starts} starts of the logit fit reached the best log-likelihood."
    doubt = " There may well be a higher maximum." if agreeing < _LEAST_AGREEING else ""
    return Caution(
        f"the starts of the logit fit disagree: {agreeing} of {starts} reached the best "
        f"log-likelihood, and the next stopped {logliks[0] - logliks[agreeing]:.3g} below it.{doubt}"
    )


class TypeSearch:
    """Searches for the highest maximum from many starts, and labels its types.

    The model of `observations` is standardised. `original` restates its parameters as the user's, which
    `prefer` judges. `check` sees the end of each climb, and raises if that shows the likelihood to have no
    maximum.

    Attributes:
        axes: directions (parameter, direction) that move the units' log odds of a type by one, in root
            mean square.
        flat: the directions of the shares' parameters that the units' first states do not determine.
        notes: sentences on the starts and the labels, which `best` sets.
        others: the lower maxima that `best` came upon, if they are high enough that they may be rivals.
    """

    def __init__(
        self,
        observations: TypeHistories,
        prefer: Preference | None,
        original: Callable[[np.ndarray], np.ndarray],
        check: Callable[[np.ndarray], None],
    ) -> None:
        self._original, self._check = original, check
        self._observations, self._prefer, model = observations, prefer, observations.model
        self._model, self._total = model, observations.counts.sum()
        self.notes: list[str] = []
        self.others: list[np.ndarray] = []
        masses = np.bincount(observations.group, observations.weights) / observations.weights.sum()
        design, axes, flat = observations.design * np.sqrt(masses)[:, None], [], []
        sizes = np.maximum(np.abs(observations.design).max(axis=0), 1e-300) + ~design.any(axis=0)
        # For each type's log odds, the directions are the principal components of their free regressors.
        for columns in observations.types.columns(model.parameters):
            free = np.array([model.parameters[index] not in model.known for index in columns])
            terms = (design / sizes)[:, free]
            squares, rotation = np.linalg.eigh(terms.T @ terms)
            directions = (np.eye(model.n_parameters)[:, columns] / sizes)[:, free] @ rotation
            moving = squares > 1e-12
            axes.append(directions[:, moving] / np.sqrt(squares[moving]))
            flat.append(directions[:, ~moving])
        self.axes, self.flat = np.hstack(axes), np.hstack(flat)

    def _climb(
        self, mean_loglik: MeanLoglik, theta: np.ndarray, basis: np.ndarray, scales: np.ndarray
    ) -> tuple:
        """Return the log-likelihood and the parameters where BFGS stops. It moves along `basis @ scales`."""
        from scipy.optimize import minimize  # slow to import

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = mean_loglik(theta + basis @ (scales @ x))
            return (-value, -gradient @ scales) if np.isfinite(value) else (1e10, 0 * x)

        options = {"gtol": 1e-3 / np.sqrt(max(self._total, 1e4)), "maxiter": 500}
        found = minimize(loss, np.zeros(len(scales)), jac=True, method="BFGS", options=options)
        end = theta + basis @ (scales @ found.x)
        self._check(end)
        return -found.fun * self._total, end

    def best(
        self, mean_loglik: MeanLoglik, theta: np.ndarray, basis: np.ndarray, information: np.ndarray
    ) -> np.ndarray:
        """Return the highest maximum that climbs reach from around `theta`'s own.

        `basis` has the payoffs' directions, with this `information`, then any measurements', and last `axes`.
        """
        if not basis.shape[1]:
            return theta
        types, units = len(self._observations.types.values), self._observations.weights.sum()
        terms = self._observations.terms
        sizes = len(information), basis.shape[1] - len(information) - self.axes.shape[1], self.axes.shape[1]
        values = sum(term.weight.sum() for term in terms)
        # Rough curvatures of the mean log-likelihood in the three parts of the basis
        curvatures = np.repeat([0.0, values / self._total, units / self._total / types], sizes)
        curvatures[: sizes[0]] = np.diag(information)
        scales = np.diag(np.maximum(curvatures, 1e-3) ** -0.5)  # which make BFGS's first guess about right
        reaches = np.repeat([1.0, _MEASURED_REACH, 1.0], sizes)
        noises = [term.columns[-1] for term in terms]  # the measurements' standard deviations
        random = np.random.default_rng(0)
        centre, ends = self._climb(mean_loglik, theta, basis, scales)[1], []
        swaps = exchanges(self._model)
        for _ in range(_MOST_ROUNDS):
            for spread in np.resize(_SPREADS, (_MEASURED_STARTS_A_TYPE if terms else _STARTS_A_TYPE) * types):
                start = centre + basis @ (reaches * random.normal(0, spread, len(scales)))
                start[noises] = theta[noises]  # these stay wide, so that units can still change types
                ends.append(self._climb(mean_loglik, start, basis, scales))
            for swap in swaps:  # types in each other's roles make a maximum that chance may well miss
                top = max(ends, key=lambda end: end[0])[1]
                ends.append(self._climb(mean_loglik, swap.matrix @ top + swap.shift, basis, scales))
            logliks = np.sort([loglik for loglik, _ in ends])[::-1]
            if (agreeing := np.count_nonzero(logliks > logliks[0] - SAME_MAXIMUM)) >= _LEAST_AGREEING:
                break
        self.notes = [_starts_note(logliks, int(agreeing), has_measurements=bool(terms))]
        ends.sort(key=lambda end: -end[0])
        self.others = [
            self._labelled(point)[0]
            for (higher, _), (loglik, point) in pairwise(ends)
            if higher - loglik > SAME_MAXIMUM and logliks[0] - loglik < widest_gap(basis.shape[1]) + 1
        ]
        best, how = self._labelled(ends[0][1])
        if how:
            self.notes.append(
                f"Types that the model treats alike can swap labels. The logit fit has them {how}."
            )
        return best

    @cached_property
    def _relabellings(self) -> list[Relabelling]:
        return relabellings(self._model, self._model.known)

    def _labelled(self, theta: np.ndarray) -> tuple[np.ndarray, str]:
        """Return `theta` with its types in the preferred order, and words for how that was chosen.

        Among equally preferred labellings, the one nearest to the model's usual order wins. The words are
        empty if the types cannot swap labels.
        """
        model = self._model
        options = [each.matrix @ theta + each.shift for each in self._relabellings]
        if len(options) == 1:
            return theta, ""
        rows, words = usual_order(model)
        prefer = self._prefer or (lambda _: 0.0)
        options.sort(key=lambda option: -np.arange(len(rows)) @ rows @ option)
        stated = self._original(np.array(options))
        liked = np.array([prefer(dict(zip(model.parameters, option, strict=True))) for option in stated])
        chosen = int(np.argmax(liked > liked.max() - 1e-6))
        how = (
            "as the signs, the priors or the draws have them" if chosen else f"in ascending order of {words}"
        )
        return options[chosen], how

    def weak(self, hessian: np.ndarray) -> np.ndarray:
        """Return the directions of the basis in which this negative Hessian is as good as zero."""
        if not np.isfinite(hessian).all():
            return np.empty((len(hessian), 0))
        values, vectors = np.linalg.eigh(hessian)
        return vectors[:, np.abs(values) < max(1e-8 * self._total, 1e-3)]

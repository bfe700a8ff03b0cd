"""Evaluates the criterion and one quantity at a point, and to first order at many points beside it.

Models are solved with the reported parameters and shocks, both divided by the scale factor. Those shocks
differ from the raw ones only by offsets, which all components share.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parddc.inference.searches.quantity import RawSolution, Reported, SearchedQuantity
from parddc.inference.sets.likelihood_set import Coordinates, MixturePoint, Signs
from parddc.inference.sets.nearby import MixtureSolver, ScaleSolver
from parddc.model.parameters.draws import Draws
from parddc.model.parameters.kinds import are_coefficients
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.normalisation import Normalisation
from parddc.sampler.target import Target

_BLOCK_CELLS = 2**18  # choice probabilities held at once


class SurfaceValues(NamedTuple):
    """Holds for each point the probabilities of the cells with counts, the quantity and the scale factor.

    signed    what each stated sign keeps positive
    measured  the log-likelihood of any measurements
    whitened  their parameters, in coordinates in which their information is the identity
    """

    probabilities: np.ndarray
    value: np.ndarray
    scale: np.ndarray
    signed: np.ndarray
    measured: np.ndarray
    whitened: np.ndarray


class Variations(NamedTuple):
    """Lists points beside a point, one a row.

    Each has its own head, and the component `added` in place of the one `replaced`, which is -1 for none.
    """

    heads: np.ndarray
    replaced: np.ndarray
    added: np.ndarray


class MixtureSurface:
    """Gives the criterion and the quantity `name` at a mixture, and beside it. Not thread-safe.

    The criterion is `level` + `counts` @ log(probabilities) + the measurements' log-likelihood. With
    `weights`, the quantity is that combination of the reported parameters, once standardised. If its code is
    the user's, it comes from `exactly`, which solves the models afresh. `tick` is called before each block of
    solves, and may raise to stop the search.
    """

    def __init__(
        self,
        target: Target,
        coordinates: Coordinates,
        components: int,
        estimands: Estimands,
        name: str,
        exactly: Callable[[Draws], np.ndarray] | None = None,
        weights: np.ndarray | None = None,
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        model, family = target.model, target.family
        self._target, self._coordinates = target, coordinates
        self._exactly, self._weights, self._tick = exactly, weights, tick
        self._normalisation = normalisation = Normalisation(model, family)
        self._scale = ScaleSolver(family, model.n_choices, components)
        # Linear maps of the shocks' means: to what the intercepts absorb, to what none can, and to the
        # offsets that leave only the latter in the shocks.
        gaps = family.gaps(np.eye(coordinates.width - 2))
        self._absorbed, self._left = gaps @ normalisation.matrix.T, gaps @ normalisation.left.T
        self._offsets = family.means(self._left) - np.eye(len(gaps))
        self._signs, self._terms = Signs(target), target.observations.terms
        self._roots = [term.information_root(coordinates.usual_theta) for term in self._terms]

        is_read = exactly is None and weights is None
        self._quantity = quantity = SearchedQuantity(
            model, estimands, normalisation, name if is_read else None
        )
        seen = target.counts > 0
        self._solvers = [
            MixtureSolver(each, family, components, quantity.needed(index, seen))
            for index, each in enumerate(quantity.models)
        ]
        self._scaled = list(map(are_coefficients, quantity.models))
        self._by_state = [
            each.places[..., None] + each.size * np.arange(model.n_choices) for each in self._solvers
        ]
        self._cells, shared = np.unique(self._by_state[0][seen], return_inverse=True)
        self.counts, self.level = np.bincount(shared, target.counts[seen]), 0.0
        if prior := model.transition_prior:
            self.counts = np.append(self.counts, prior.concentration)
            self.level = -float(prior.concentration @ np.log(prior.mean()))
        self._block = max(_BLOCK_CELLS // max(each.available.size for each in quantity.models), 1)

    def _solution(self, index: int, table: np.ndarray) -> RawSolution:
        """Return one model's choice probabilities and Emax by state, from its solver's table by cell."""
        ccp = table.reshape(len(table), -1).take(self._by_state[index], axis=1)
        return ccp, table[:, -1].take(self._solvers[index].places, axis=1)

    def _values(
        self,
        heads: np.ndarray,
        point: MixturePoint,
        means: np.ndarray,
        scale: np.ndarray,
        solve: Callable[[MixtureSolver, np.ndarray, np.ndarray], np.ndarray],
        draws: Callable[[], Draws],
    ) -> SurfaceValues:
        """Return the values at rows of `heads`, whose shocks have these `means` and this `scale` factor.

        `solve` gives one solver's table from its inputs and sampled transition probabilities, exactly or to
        first order. `draws` makes the rows into draws, which only `exactly` needs.
        """
        self._tick()
        raw, transitions = self._coordinates.parameters(heads, point.transitions)
        quantity, n, own_units = self._quantity, len(heads), self._normalisation.own_units
        factor = scale[:, None]
        factors = [np.where(scaled, factor, 1.0) for scaled in self._scaled]
        theta = factors[0] * (raw + means @ self._absorbed)
        rest = np.ones((n, 1)) / (1 if own_units else factor), means @ self._offsets
        tables = []
        for index, solver in enumerate(self._solvers):
            inputs = np.concatenate([quantity.theta(index, theta) / factors[index], *rest], axis=1)
            tables.append(solve(solver, inputs, quantity.transitions(index, transitions)))

        if self._exactly:
            value = self._exactly(draws())
        elif self._weights is not None:
            value = self._target.standardisation.standard(theta) @ self._weights
        else:
            terminal_scale = scale if own_units else np.ones(n)
            points = Reported(theta, scale, factor * (means @ self._left), terminal_scale, transitions)
            solutions = [
                self._solution(index, table) if quantity.reads(index) else None
                for index, table in enumerate(tables)
            ]
            value = quantity(points, solutions)
        probabilities = tables[0].reshape(n, -1).take(self._cells, axis=1)
        if transitions.size:
            probabilities = np.hstack([probabilities, transitions])
        return SurfaceValues(probabilities, value, scale, self._signs(raw, means), *self._measured(raw))

    def _measured(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the measurements' log-likelihood at rows of parameters, and their whitened parameters."""
        loglik, whitened = np.zeros(len(theta)), np.empty((len(theta), 0))
        for term, root in zip(self._terms, self._roots, strict=True):
            loglik += term.total(theta)
            whitened = np.hstack([whitened, theta[:, term.columns] @ root.T])
        return loglik, whitened

    def at(self, point: MixturePoint) -> SurfaceValues:
        """Solve at a point. The result has one row, with NaN where a model cannot be solved."""
        mean = point.mixture[:, 0] @ point.mixture[:, 2:]
        return self._values(
            point.head[None],
            point,
            mean[None],
            np.array([self._scale.solve(point.mixture, mean)]),
            lambda solver, inputs, chances: solver.solve(inputs, chances, point.mixture),
            lambda: self._coordinates.draw(point),
        )

    def _beside(
        self, point: MixturePoint, heads: np.ndarray, index: np.ndarray, added: np.ndarray
    ) -> SurfaceValues:
        """Return the values at one block of `Variations`, where `index` is their `replaced`."""
        mixture = point.mixture
        removed = mixture[index] * (index >= 0)[:, None]
        changes, total = np.stack([removed, added]), 1 - removed[:, :1] + added[:, :1]
        means = mixture[:, 0] @ mixture[:, 2:] + (
            added[:, :1] * added[:, 2:] - removed[:, :1] * removed[:, 2:]
        )
        means /= total

        def draws() -> Draws:
            mixtures = np.vstack([mixture, mixture[:1] * np.nan])[None].repeat(len(index), axis=0)
            rows = np.flatnonzero(added[:, 0])
            mixtures[rows, index[rows]] = added[rows]
            mixtures[..., 0] /= total
            return self._coordinates.draws(heads, mixtures, point.transitions)

        return self._values(
            heads,
            point,
            means,
            self._scale.vary(changes, means),
            lambda solver, inputs, chances: solver.vary(inputs, chances, changes),
            draws,
        )

    def beside(self, point: MixturePoint, variations: Variations) -> SurfaceValues:
        """Return the values at `variations` of the point last given to `at`, to first order."""
        blocks = [
            self._beside(point, *(part[first : first + self._block] for part in variations))
            for first in range(0, len(variations.heads), self._block)
        ]
        return (
            blocks[0] if len(blocks) == 1 else SurfaceValues(*map(np.concatenate, zip(*blocks, strict=True)))
        )

"""Computes each unit's influence on a posterior mean, and on the end of a likelihood set.

A unit with the log-likelihood l moves the posterior mean of q by Cov(q, l): Giordano's infinitesimal
jackknife. With L the sum of all l, the first stages' estimates g move it by E dq/dg + Cov(q, dL/dg). Means
and covariances are over the posterior, so no second run is needed.

A unit moves an end at the point e by its Lagrange multiplier times l(e) - E l. The first stages are taken to
move the end as they move the mean. Ends have nearly discrete shocks, under which a derivative in g mostly
shows where the search happened to stop.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parddc.errors import SolveError
from parddc.inference.diagnostics.predictive import CELLS_AT_ONCE, spaced_rows
from parddc.inference.robust.first_stages import DIRECTIONS, StageGradient
from parddc.inference.robust.sandwich import FittedChances, Sandwich
from parddc.inference.robust.spread import Spread
from parddc.likelihood.solver import Solver
from parddc.model.parameters.draws import Draws
from parddc.outcomes.of_draws import Quantities
from parddc.store.folder import RunFolder

_MOST_DRAWS = 2000  # which give a robust standard error to about 4%
_LEAST_DRAWS = 250  # which give it to about 10%
_WORK = 10**8  # cells times components, over all solves of one pass: a second or two
_NEWTON_PASSES = 5  # over the cells, in a usual solve of an infinite horizon
_OUTCOME_DRAWS = 24  # for the mean of dq/dg, which varies little between draws
_REFERENCE_DRAWS = 8  # for the units' chances of each hidden type, which only weigh the influences
_TAIL = 0.005  # of the draws on either side is winsorised, since a ratio may have no variance


Leading = Callable[[], Sequence[np.ndarray]]  # gives the logit's gradients in the first stages


class SetEnd(NamedTuple):
    """Holds the point that attains one end of a quantity's set, and what a log point adds to that end."""

    name: str
    point: Draws
    multiplier: float


def winsorised(values: np.ndarray) -> np.ndarray:
    """Return the draws, with those in the far tails moved in to where the tails begin."""
    return np.clip(values, *np.quantile(values, [_TAIL, 1 - _TAIL]))


def _by_row(rows: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the matrix product, one row at a time. No quantity's rounding then depends on the others."""
    return np.array([row @ other for row in rows])


def _deviations(values: np.ndarray) -> np.ndarray:
    """Return the weights (quantity, draw) with which a sum over draws is a covariance with each quantity."""
    return (values - values.mean(axis=1, keepdims=True)) / max(values.shape[1] - 1, 1)


class PosteriorInfluence:
    """Gives the spreads of a run's quantities, from their values at every `thin`th draw."""

    def __init__(self, folder: RunFolder, quantities: Quantities, leading: Leading, thin: int = 1) -> None:
        self._folder, self._quantities, self._leading, self._thin = folder, quantities, leading, thin
        self._length = len(range(0, folder.n_draws, thin))
        self._kept = spaced_rows(folder.n_chains * self._length, _MOST_DRAWS)
        target = folder.target
        self.sandwich = Sandwich(target.observations, folder.data, folder.design, sampling=True)
        self._solver = self.sandwich.solver(target.model)
        # What `spreads` has found, and `end_spreads` needs: the reference with the mean of the log chances,
        # and each quantity's gradient.
        self._means: tuple[FittedChances, np.ndarray] | None = None
        self.gradients: dict[str, StageGradient] = {}

    @cached_property
    def _draws(self) -> Draws:
        """Return the evenly spaced draws on which the influences are measured."""
        chains, rows = np.divmod(self._kept, self._length)
        each = (self._folder.draws(int(c)).take(self._thin * rows[chains == c]) for c in np.unique(chains))
        return Draws.stacked(list(each))

    def _affordable(self, solves: int) -> np.ndarray:
        """Return the rows of `_draws` at which there is time to solve the model so many times."""
        model = self._folder.target.model
        passes = _NEWTON_PASSES if model.discount and not model.horizon else 1
        components = np.isfinite(self._draws.weights).sum(axis=1).mean()
        work = model.available.size * components * passes
        return spaced_rows(len(self._draws.theta), max(int(_WORK / work / solves), _LEAST_DRAWS))

    def _log_chances(self, solver: Solver, draws: Draws) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield some rows of the draws at a time, with their log chances."""
        size = max(1, CELLS_AT_ONCE // solver.model.available.size)
        for first in range(0, len(draws.theta), size):
            rows = slice(first, first + size)
            block = draws.take(rows)
            solutions = solver.solve_many(block)
            if not solutions.solved.all():
                raise SolveError("The model cannot be solved at some of the stored draws.")
            yield rows, self.sandwich.log_chances(solutions.ccp, block.theta, block.transition_probabilities)

    def _gradients(
        self, values: Mapping[str, np.ndarray], effects: Mapping[str, np.ndarray], reference: FittedChances
    ) -> dict[str, StageGradient]:
        """Return how the first stages move each posterior mean: E dq/dg + Cov(q, dL/dg), by differences.

        `values` has each quantity at `_draws`, and `effects` its covariances with the log chances.
        """
        sandwich, stages, names = self.sandwich, self.sandwich.first_stages, list(values)
        directions = stages.directions(DIRECTIONS, self._leading() if stages.rank > DIRECTIONS else ())
        if not stages.rank:
            return dict.fromkeys(names, directions.gradient(np.empty(0)))
        rows, table = self._affordable(directions.columns.shape[1]), np.array(list(values.values()))
        some, deviations = self._draws.take(rows), _deviations(table[:, rows])
        few = some.take(spaced_rows(len(rows), _OUTCOME_DRAWS))
        counts = sandwich.counts(reference)
        through_types = np.array([sandwich.count_changes(effects[name], reference) for name in names])

        def covariances(solver: Solver) -> np.ndarray:
            """Return Cov(q, L), to first order in the shift and in the units' chances of the types."""
            logliks, mean = np.empty(len(rows)), np.zeros(len(counts))
            for own, logs in self._log_chances(solver, some):
                logliks[own] = logs @ counts
                mean += logs.sum(axis=0) / len(rows)
            return _by_row(deviations, logliks) + _by_row(through_types, mean)

        def outcomes(quantities: Quantities) -> np.ndarray:
            found = quantities.scalars(few, names)
            return np.array([found[name] for name in names])

        before, at_few = covariances(self._solver), outcomes(self._quantities)
        # A draw in a quantity's far tail would swamp the mean of its slopes.
        usual = (table.min(axis=1)[:, None] <= at_few) & (at_few <= table.max(axis=1)[:, None])
        usual |= ~usual.any(axis=1, keepdims=True)
        changes = []
        for model, estimands in stages.along(directions, self._quantities.estimands):
            moved = outcomes(Quantities(model, estimands, self._folder.target.family))
            direct = np.mean(moved - at_few, axis=1, where=usual)
            changes.append(direct + covariances(sandwich.solver(model)) - before)
        return dict(zip(names, map(directions.gradient, np.transpose(changes) / stages.step), strict=True))

    def spreads(self, draws: Mapping[str, np.ndarray]) -> dict[str, Spread]:
        """Return the spread of each quantity with these `draws` (chain, draw).

        A quantity on which the first stages have no finite effect is left out.
        """
        values = {name: winsorised(np.ravel(own))[self._kept] for name, own in draws.items()}
        rows, sandwich = self._affordable(1), self.sandwich
        few = self._draws.take(spaced_rows(len(self._kept), _REFERENCE_DRAWS))
        at_few = np.vstack([logs for _, logs in self._log_chances(self._solver, few)])
        # The last row of weights gives means over the draws, and the others covariances with each quantity.
        deviations = _deviations(np.array([own[rows] for own in values.values()]))
        weights = np.vstack([deviations, np.full(len(rows), 1 / len(rows))])
        of_logs, of_chances = np.zeros((2, len(weights), at_few.shape[1]))
        for own, logs in self._log_chances(self._solver, self._draws.take(rows)):
            of_logs += _by_row(weights[:, own], logs)
            of_chances += _by_row(weights[:, own], np.exp(logs))
        reference = sandwich.reference(at_few, few.theta)._replace(chances=of_chances[-1])
        effects = {
            name: sandwich.covariances(of_logs[row], of_chances[row], reference.chances)
            for row, name in enumerate(draws)
        }

        gradients = self._gradients(values, effects, reference)
        self._means = reference, of_logs[-1]
        self.gradients |= gradients
        return {
            name: sandwich.spread(effects[name], reference, gradient)
            for name, gradient in gradients.items()
            if np.isfinite(gradient.vector).all()
        }

    def end_spreads(self, ends: Mapping[str, SetEnd]) -> dict[str, Spread]:
        """Return the spread of each of these `ends`, whose quantities `spreads` must have been given."""
        found = {}
        for key, end in ends.items():
            assert self._means is not None
            reference, mean_logs = self._means
            gradient = self.gradients[end.name]
            if np.isfinite(gradient.vector).all():
                ((_, logs),) = self._log_chances(self._solver, end.point)
                ratios = self.sandwich.log_ratios(logs[0], mean_logs)
                found[key] = self.sandwich.spread(end.multiplier * ratios, reference, gradient)
        return found

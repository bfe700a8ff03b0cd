"""The AR(1) of continuous variables, by weighted least squares.

A variable's next value is linear in its last and in any other *regressors*, which are continuous variables
and covariates that are numbers, with a normal error. Each group of cells has its own coefficients. Unless
`given` says otherwise, the regressors and the groups are the variables on which the model's own law depends.

A cell is a period, a choice and a state, and `cells` is their `Pooling` into groups. After a choice in
`reset`, a variable moves as from the first point of its grid. `stated` has the moments of its next value
under the model's own law.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from parddc.data.first_stage import by_unit, units_of
from parddc.data.keys import TransitionKeys
from parddc.data.moves import ObservedMoves
from parddc.data.observed import amount
from parddc.data.panel import Panel
from parddc.errors import InputError
from parddc.first_stages.continuous_laws import law_by_cell
from parddc.first_stages.drivers import drivers, moving_with, replaced_cells, warn_of_dropped
from parddc.first_stages.pooling import Pooling, sloped_variables
from parddc.first_stages.records import Autoregression
from parddc.model.building.arrivals import Moments
from parddc.model.building.formulas import EstimatedLaw, Joint
from parddc.model.building.points import stated_moments, with_law
from parddc.model.model import Model
from parddc.model.states.continuous import grids_of
from parddc.model.states.grid import located
from parddc.model.states.innovations import Normal
from parddc.support.words import listed

_LEAST_MOVES = 3  # two always lie on a line
_COLLINEAR = 1e-12  # the share of its variance that a regressor must have to itself
_MOST_SHOWN = 6  # equations in the description of the estimate

log = logging.getLogger("parddc")


class _Regression(NamedTuple):
    """One fitted law. Its regressors, the variable's last value first, are orthogonalised by Gram-Schmidt."""

    means: np.ndarray  # of the regressors
    basis: np.ndarray  # each row gives an uncorrelated term, from the regressors less their means
    coefficients: np.ndarray  # of those terms
    intercept: float
    slopes: list[float]  # on the regressors themselves
    sd: float


def _regression(x: np.ndarray, y: np.ndarray, weights: np.ndarray, sloped: bool) -> _Regression | None:
    """Regress `y` on a constant and `x` (regressor, move), by weighted least squares.

    The first regressor gets a slope of zero unless `sloped`. Returns None if there are too few moves, or the
    regressors are collinear.
    """
    if len(y) < _LEAST_MOVES + len(x) - 1:
        return None
    mean = partial(np.average, weights=weights)
    means = np.array([mean(row) for row in x])
    terms, basis, coefficients = x - means[:, None], np.eye(len(x)), np.zeros(len(x))
    used = range(0 if sloped else 1, len(x))
    basis[: used.start] = 0
    for j in used:
        variance = mean(terms[j] ** 2)
        if not np.ptp(x[j]) or variance <= _COLLINEAR * mean((x[j] - means[j]) ** 2):
            return None
        coefficients[j] = mean(terms[j] * (y - mean(y))) / variance
        for later in range(j + 1, len(x)):
            overlap = mean(terms[j] * terms[later]) / variance
            terms[later] -= overlap * terms[j]
            basis[later] -= overlap * basis[j]
    slopes = coefficients @ basis
    intercept = float(mean(y) - slopes @ means)
    sd = float(np.sqrt(mean((y - intercept - slopes @ x) ** 2)))
    return _Regression(means, basis, coefficients, intercept, slopes.tolist(), sd)


def _next_values(
    laws: Mapping[str, _Regression],
    regressors: Mapping[str, Sequence[str]],
    origins: Mapping[str, float],
    state: Any,
) -> Joint:
    """Return the law of the variables in a state. Those that are reset move as from their `origins`."""
    values = {}
    for name, law in laws.items():
        own = origins.get(name, getattr(state, name))
        x = [own, *(getattr(state, other) for other in regressors[name][1:])]
        mean = law.intercept + sum(slope * value for slope, value in zip(law.slopes, x, strict=True))
        values[name] = Normal(mean, law.sd)
    return [(values, 1.0)]


class FittedLaws:
    """Fits the regressions by group and variable, in the groups that have moves enough.

    `given` has the discrete variables that define the groups, and `others` each variable's other regressors.

    Attributes:
        cells: the pooling of the cells (period, choice, state) into those groups.
        regressors: by variable, its own last value and then the others.
        laws: by group, each variable's regression. A group is left out if any of them cannot be fitted.
        unvisited: the mask of the cells that need a law, and whose group has none.
    """

    def __init__(
        self,
        model: Model,
        moves: ObservedMoves,
        keys: TransitionKeys,
        given: Sequence[str],
        others: Mapping[str, Sequence[str]],
    ) -> None:
        self.cells = cells = Pooling(model, keys.model_copy(update={"given": list(given)}))
        self.given, self._moves = given, moves
        self.regressors = {name: [name, *others.get(name, ())] for name in cells.variables}
        self._used = np.flatnonzero(cells.wanted[cells.of(moves)])
        groups = cells.group[cells.of(moves)][self._used]
        # In a group whose choices all reset the variables, their own last values have no slope.
        sloped = np.isin(np.arange(cells.n_groups), cells.group[cells.wanted & ~cells.reset[:, None]])
        self.laws: dict[int, dict[str, Any]] = {}
        for group in np.unique(groups).tolist():
            own = self._used[groups == group]
            found = {
                name: _regression(*self._columns(name, own), moves.weight[own], sloped[group])
                for name in cells.variables
            }
            if all(found.values()):
                self.laws[group] = found
        self.unvisited = cells.wanted & ~np.isin(cells.group, list(self.laws))

    def _columns(self, name: str, some: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the regressors (regressor, move) of a variable in `some` moves, and its next values."""
        states, moves = self.cells.model.states, self._moves
        x = np.array([states[other][moves.source[some]] for other in self.regressors[name]], float)
        x[0, self.cells.reset[moves.choice[some]]] = grids_of(states)[name].low
        return x, states[name][moves.target[some]]

    def law(self) -> EstimatedLaw:
        """Return the regressions as a law that holds at any point."""
        cells, grids = self.cells, grids_of(self.cells.model.states)
        origins = {name: grids[name].low for name in cells.variables}

        def of_cell(period: int, choice: int, state: int) -> Callable[[Any], Joint]:
            laws = self.laws[cells.group[period, choice, state]]
            return partial(_next_values, laws, self.regressors, origins if cells.reset[choice] else {})

        return law_by_cell(cells, cells.wanted & ~self.unvisited, of_cell)

    def first_stage(self, name: str, panel: Panel) -> Autoregression:
        """Return the record of one variable's regressions, which robust intervals need."""
        cells, moves, count = self.cells, self._moves, len(self.laws)
        number = np.full(cells.n_groups + 1, -1)  # of each group's law. The last entry serves the group -1.
        number[list(self.laws)] = np.arange(count)
        law = np.where(cells.wanted[cells.of(moves)], number[cells.group[cells.of(moves)]], -1)
        used = law >= 0

        def totals(values: np.ndarray | float) -> np.ndarray:
            return np.bincount(law[used], (moves.weight * values)[used], count)

        fits = (laws[name] for laws in self.laws.values())
        means, basis, coefficients, intercept, slopes, sd = map(np.array, zip(*fits, strict=True))
        x, y = self._columns(name, slice(None))
        # Each move's orthogonalised regressors. Below, its residual is put in standard deviations.
        own, *others = np.einsum("mjk,mk->jm", basis[law], x.T - means[law])
        residual = y - intercept[law] - np.einsum("mk,km->m", slopes[law], x)
        residual = residual / np.where(sd > 0, sd, np.inf)[law]
        # The estimates are uncorrelated, and these are the sums of squares that they rest on.
        weight = totals(1.0)
        squares = np.column_stack([weight, totals(own**2), 2 * weight, *(totals(term**2) for term in others)])
        precision = np.divide(1, np.sqrt(squares), out=np.zeros(squares.shape), where=squares > 0)
        # The normal scores of the level, the slope, the sd and the other coefficients, in that order
        terms = [residual, residual * own, residual**2 - 1, *(residual * term for term in others)]
        width = len(terms)
        scores = [
            by_unit(moves.by_unit, np.where(used, width * law + i, -1), term, width * count)
            for i, term in enumerate(precision[law].T * terms)
        ]
        in_force, states = number[cells.laws_in_force(number[:-1] >= 0)], cells.model.states
        level = intercept + (slopes * means).sum(axis=1)
        constants = -basis @ means[..., None]
        return Autoregression(
            variables=[name],
            law=in_force,
            value=located(grids_of(states)[name], states[name][: in_force.shape[-1]]).round().astype(int),
            law_of=np.repeat(np.arange(count), width),
            scores=sum(scores[1:], scores[0]),
            shares=by_unit(moves.by_unit, law, 1 / weight[law], count),
            **units_of(panel),
            by_covariates=cells.by_covariates,
            centre=means[:, 0],
            estimates=np.column_stack([level, coefficients[:, 0], sd, coefficients[:, 1:]]),
            errors=sd[:, None] * precision,
            reset=cells.reset,
            regressors=self.regressors[name][1:] if others else None,
            loadings=np.concatenate([constants, basis], axis=-1)[:, 1:] if others else None,
        )

    def description(self) -> str:
        """Return what was estimated, in a sentence."""
        shown = []
        for laws in self.laws.values():
            for name, law in laws.items():
                pairs = zip(law.slopes, self.regressors[name], strict=True)
                terms = " + ".join(f"{slope:.6g} * {other}" for slope, other in pairs)
                shown.append(f"next {name} = {law.intercept:.6g} + {terms} + Normal(0, {law.sd:.6g})")
        note = f"Estimated an AR(1) from {amount(self._moves.weight[self._used].sum())} moves"
        if len(self.laws) > 1:
            note += f", in each of {len(self.laws):,} groups by {listed(self.given)}"
        note += f": {'; '.join(shown[:_MOST_SHOWN])}"
        if len(shown) > _MOST_SHOWN:
            note += "; ..."
        if self.unvisited.any():
            kept = len(np.unique(self.cells.group[self.unvisited]))
            note += f"; kept the model's own for {kept:,} with too few moves"
        return f"{note}."


def _warn_if_choices_are_pooled(cells: Pooling, name: str, stated: Moments) -> None:
    """Warn if one AR(1) serves two choices after which the model moves the variable differently."""
    model, is_replaced = cells.model, replaced_cells(cells)
    group, tolerance = cells.group[..., : is_replaced.shape[-1]], 1e-6 * np.ptp(model.states[name])
    moments = np.array([stated.mean, np.sqrt(stated.variance)])
    for a, b in combinations(range(model.n_choices), 2):
        pooled = is_replaced[:, a] & is_replaced[:, b] & (group[:, a] == group[:, b]).all(axis=0)
        differ = (np.abs(moments[:, :, a] - moments[:, :, b]) > tolerance).any(axis=0)
        if cells.reset[a] == cells.reset[b] and (pooled & differ).any():
            log.warning(
                "The model moves %s differently after %r and %r, but the AR(1) that replaces its law is the "
                'same after both. To keep them apart, use `after`, `reset` or given = ["choice"].',
                name,
                model.choices[a],
                model.choices[b],
            )
            return


class _Needs(NamedTuple):
    """What the model's own law of one variable depends on, besides that variable and the choice."""

    mean: list[str]
    sd: list[str]


def _needs(cells: Pooling, name: str, stated: Moments) -> _Needs:
    """Return the variables on which the mean and the sd of the model's own law of `name` depend."""
    scale = float(np.ptp(cells.model.states[name]))
    return _Needs(*(drivers(cells, each, [name], scale) for each in (stated.mean, np.sqrt(stated.variance))))


def _warn_of_losses(fit: FittedLaws, name: str, needs: _Needs, stated: Moments, remedy: str) -> None:
    """Warn of all that the model's own law of a variable has, and its AR(1) lacks.

    That may be a difference between choices, a dependence on other variables (for which `remedy` is the
    advice), an sd that varies with a number, or a correlation with another variable's moves.
    """
    sloped = sloped_variables(fit.cells.model)
    _warn_if_choices_are_pooled(fit.cells, name, stated)
    wanted = dict.fromkeys([*needs.mean, *(other for other in needs.sd if other not in sloped)])
    kept = [*fit.given, *fit.regressors[name]]
    warn_of_dropped([name], [other for other in wanted if other not in kept], remedy)
    if in_sd := [other for other in needs.sd if other in sloped]:
        log.warning(
            "In the model the sd of %s's moves depends on %s, but an AR(1) has one sd. To keep that, "
            "estimate the law yourself and write it into the model.",
            name,
            listed(in_sd),
        )
    if together := moving_with(fit.cells, name):
        log.warning(
            "In the model %s moves together with %s, but its AR(1) has errors of its own. To keep that, "
            "estimate their joint law yourself and write it into the model.",
            name,
            listed(together),
        )


def _fitted(model: Model, moves: ObservedMoves, keys: TransitionKeys) -> FittedLaws:
    """Fit an AR(1) for each of the variables, and warn of whatever it drops of the model's own laws.

    Without `given`, a plain AR(1) is fitted first. If the model's own law depends on more, a fuller one takes
    its place, provided that the panel has moves enough for it.
    """
    sloped, listed_by_user = sloped_variables(model), keys.given or []
    continuous = [name for name in sloped if name in listed_by_user]
    others = {name: [other for other in continuous if other != name] for name in keys.variables or ()}
    fit = FittedLaws(model, moves, keys, [name for name in listed_by_user if name not in sloped], others)
    if not fit.laws:
        more = ", and one more for each variable in `given`" if continuous else ""
        raise InputError(
            f"{moves.table} has too few moves for an AR(1): it needs {_LEAST_MOVES} or more that differ, "
            f"from at least two values{more}."
        )
    stated, remedy = stated_moments(model), "To keep that, list it in `given`."
    needs = {name: _needs(fit.cells, name, stated[name]) for name in fit.cells.variables}
    if keys.given is None and any(own.mean or own.sd for own in needs.values()):
        needed = dict.fromkeys(other for own in needs.values() for other in own.mean + own.sd)
        others = {name: [other for other in own.mean if other in sloped] for name, own in needs.items()}
        fuller = FittedLaws(model, moves, keys, [name for name in needed if name not in sloped], others)
        if fuller.laws and (keys.unvisited == "model" or not fuller.unvisited.any()):
            fit = fuller
        remedy = (
            "The panel has too few moves to estimate all such laws. Name fewer variables in `given`, or set "
            'unvisited = "model" to keep the model\'s own law where moves are lacking.'
        )
    for name, own in needs.items():
        _warn_of_losses(fit, name, own, stated[name], remedy)
    return fit


def by_autoregression(
    model: Model, moves: ObservedMoves, panel: Panel, keys: TransitionKeys
) -> tuple[Model, list[Autoregression]]:
    """Return the model with an AR(1) for each of the variables, and the record of each."""
    fit = _fitted(model, moves, keys)
    fit.cells.refuse_unvisited(fit.unvisited, moves, keys)
    log.info("%s", fit.description())
    return with_law(model, fit.law()), [fit.first_stage(name, panel) for name in fit.cells.variables]

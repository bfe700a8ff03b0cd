"""A law of discrete variables as a multinomial logit, in which numbers have slopes and text has dummies.

Its outcomes are the next values that some move shows. Where the likelihood is highest with no chance at all
of going from one value to another, as from a dummy's value after which the other is never seen, that move is
ruled out. The coefficients that remain are then finite.

A cell is a period, a choice and a state, and `cells` is the `Pooling` that says which of them need a law.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from parddc.data.columns.coding import distinct_values
from parddc.data.first_stage import units_of
from parddc.data.keys import TransitionKeys
from parddc.data.moves import ObservedMoves
from parddc.data.observed import amount
from parddc.data.panel import Panel
from parddc.errors import InputError
from parddc.first_stages.continuous_laws import law_by_cell, own_values, with_discrete_law
from parddc.first_stages.drivers import stated_regressors
from parddc.first_stages.logit_equation import Columns, LogitEquation, Term, values_of
from parddc.first_stages.multinomial import Fit, fit_multinomial
from parddc.first_stages.pooling import Pooling, sloped_variables
from parddc.first_stages.records import LogitLaw
from parddc.linear.matrices.equal_rows import equal_rows
from parddc.model.building.formulas import EstimatedLaw, Joint
from parddc.model.building.points import with_law
from parddc.model.model import Model
from parddc.model.states.continuous import grids_of
from parddc.support.memory import require
from parddc.support.words import listed, plural

MOST_COEFFICIENTS = 1000  # each of Newton's steps costs the cube of their number
_VANISHED = 1e-7  # a fitted chance that only separation explains
_UNDETERMINED = 1e-4  # a change of log odds that rounding cannot explain

log = logging.getLogger("parddc")


def _next_values(
    equation: LogitEquation, values: list[dict[str, Any]], period: int, choice: int, state: Any
) -> Joint:
    """Return the law at any state, also one that the model did not have when it was estimated."""
    names = {name for name, _ in equation.terms} - {"period", "choice"} | equation.first_values.keys()
    variables = {name: np.array([getattr(state, name)]) for name in names}
    columns = equation.columns(variables, np.array([period]), np.array([choice]), np.zeros(1, int))
    chances = equation.probabilities(columns)[0]
    return [(values[outcome], float(chances[outcome])) for outcome in np.flatnonzero(chances)]


class _FittedLogit:
    """Fits the multinomial logit of the next values of `cells.variables` on the variables `given`."""

    def __init__(self, cells: Pooling, moves: ObservedMoves, given: list[str]) -> None:
        self._cells, self._moves, self._given = cells, moves, given
        self._used = used = np.flatnonzero(cells.wanted[cells.of(moves)])
        if not len(used):
            raise InputError(f"{moves.table} shows no move after the choices in `after`. Name others.")
        self._weights = moves.weight[used]
        self._outcomes, outcome = np.unique(cells.own[moves.target[used]], return_inverse=True)
        self._values = {name: self._values_in_model(name) for name in given}
        terms = [term for name in given for term in self._terms_of(name)]
        self._check_size(1 + len(terms))
        self._shown = np.eye(len(self._outcomes), dtype=bool)[outcome]  # (move, outcome)

        # A number with two values is a dummy in all but name.
        dummies = [name for name in given if not self._is_number(name) or len(self._values[name]) == 2]
        dummies = [name for name in dummies if name not in grids_of(cells.model.states)]
        # The `limits` are the values after which an outcome may be ruled out: those of the dummies, and those
        # of the estimated variables that have a slope.
        own = [name for name in cells.variables if name in given and name not in dummies]
        limits: list[Term] = [
            [name, value] for name in dummies + own for value in self._values[name].tolist()
        ]
        empty = np.empty(0)
        first_values = {name: self._values_in_model(name).item(0) for name in cells.variables}
        equation = LogitEquation(terms, empty, empty, limits, empty, cells.reset, first_values)
        self._columns = equation.columns(
            cells.model.states, moves.period[used], moves.choice[used], moves.source[used]
        )
        centre = np.average(values_of(terms, self._columns), axis=0, weights=self._weights)
        starts = values_of(limits, self._columns).T
        # By (limit, outcome): whether no move from that value shows that outcome
        never = starts @ self._shown == 0
        of_dummy = np.array([name in dummies for name, _ in limits], bool)[:, None]
        # A move that never follows a dummy's value is ruled out at once. One that never follows a value of
        # the variable itself is ruled out only if the fit sends its chance to zero.
        self._fit(replace(equation, centre=centre, ruled_out=never & of_dummy))
        if self.fit.separated and own:
            expected = starts @ self.equation.probabilities(self._columns)
            vanished = expected < _VANISHED * starts.sum(axis=1, keepdims=True)
            self._fit(replace(self.equation, ruled_out=never & (of_dummy | vanished)))

    def _values_in_model(self, name: str) -> np.ndarray:
        model = self._cells.model
        if name in ("choice", "period"):
            return np.arange(model.n_choices if name == "choice" else model.horizon or 1)
        return distinct_values(model.states[name])[1]

    def _is_number(self, name: str) -> bool:
        return name != "choice" and self._values[name].dtype.kind in "biuf"

    def _terms_of(self, name: str) -> list[Term]:
        """Return one slope for a number, or a dummy for each value of anything else."""
        return [[name, None]] if self._is_number(name) else [[name, x] for x in self._values[name].tolist()]

    def _check_size(self, regressors: int) -> None:
        """Refuse a logit that has too many coefficients, or would not fit in memory."""
        size, remedy = regressors * len(self._outcomes), "Name fewer `variables`, or fewer in `given`"
        if size > MOST_COEFFICIENTS:
            raise InputError(
                f"A logit of {len(self._outcomes):,} next values on {regressors:,} terms has {size:,} "
                f"coefficients, but at most {MOST_COEFFICIENTS:,} are allowed. {remedy}."
            )
        require(3 * 8 * size * len(self._used), "The logit of the moves", remedy)

    def _fit(self, equation: LogitEquation) -> None:
        """Estimate the coefficients of `equation`, from moves pooled by their regressors."""
        design, allowed = equation.design(self._columns), equation.allowed(self._columns)
        # Each regressor is divided by its range for the fit, which needs them to be of order one.
        ranges = [
            np.ptp(self._values[name].astype(float)) if value is None else 1 for name, value in equation.terms
        ]
        units = np.array([1.0, *(each or 1.0 for each in ranges)])[:, None]
        first, row = equal_rows(np.hstack([design, allowed]))
        counts = np.column_stack([np.bincount(row, self._weights * shown) for shown in self._shown.T])
        fit = fit_multinomial(design[first] / units.T, counts, allowed[first])
        self.fit: Fit = fit._replace(loadings=fit.loadings / units[..., None], unseen=fit.unseen / units)
        self.equation = replace(equation, coefficients=fit.coefficients / units)

    def _by_period_and_choice(self) -> Iterator[Columns]:
        """Yield the columns of all states, in the order of the cells."""
        model = self._cells.model
        states = np.arange(model.n_states)
        for period, choice in np.ndindex(self._cells.wanted.shape[:2]):
            yield self.equation.columns(
                model.states, np.full_like(states, period), np.full_like(states, choice), states
            )

    def determined(self) -> np.ndarray:
        """Return the mask (period, choice, state) of the cells whose chances the moves determine.

        `fit.unseen` is a change of the coefficients that alters no observed move's chances. A cell is
        determined if that change leaves its log odds alone too.
        """
        found = []
        for columns in self._by_period_and_choice():
            allowed, change = self.equation.allowed(columns), self.equation.design(columns) @ self.fit.unseen
            highest = change.max(axis=1, where=allowed, initial=-np.inf)
            lowest = change.min(axis=1, where=allowed, initial=np.inf)
            found.append(allowed.any(axis=1) & (highest - lowest < _UNDETERMINED))
        return np.reshape(found, self._cells.wanted.shape)

    def first_stage(self, in_force: np.ndarray, panel: Panel) -> LogitLaw:
        """Return the record of the estimate, which holds in the cells `in_force`."""
        cells, loadings = self._cells, self.fit.loadings
        design, residuals = self.equation.design(self._columns), self._shown.astype(float)
        residuals -= self.equation.probabilities(self._columns)
        # Each move's score for the coefficients. The loadings turn those into standard coordinates.
        scores = (design[:, :, None] * residuals[:, None]).reshape(len(design), -1)
        by_unit = sparse.csc_array(self._moves.by_unit)[:, self._used]
        grid = slice(cells.laws_in_force(np.ones(cells.n_groups, bool)).shape[-1])
        return LogitLaw(
            **vars(self.equation),
            variables=cells.variables,
            law=np.where(in_force, np.arange(len(in_force))[:, None, None], -1)[..., grid],
            value=cells.own[grid],
            law_of=np.zeros(loadings.shape[-1], int),
            scores=sparse.csr_array(by_unit @ scores @ loadings.reshape(scores.shape[1], -1)),
            shares=sparse.csr_array(by_unit.sum(axis=1)[:, None] / self._weights.sum()),
            **units_of(panel),
            by_covariates=cells.by_covariates,
            outcomes=self._outcomes,
            loadings=loadings,
        )

    def law(self, in_force: np.ndarray) -> EstimatedLaw:
        """Return the logit as a law that holds at any point."""
        values = own_values(self._cells)
        values = [values[code] for code in self._outcomes]

        def of_cell(period: int, choice: int, state: int) -> Callable[[Any], Joint]:
            return partial(_next_values, self.equation, values, period, choice)

        return law_by_cell(self._cells, in_force, of_cell)

    def notes(self) -> list[str]:
        """Return what was estimated and what was assumed, as the clauses of a sentence."""
        variables, given = listed(self._cells.variables), listed(self._given) or "a constant"
        notes = [
            f"Estimated the law of {variables} as a logit in {given} from {amount(self._weights.sum())} "
            f"moves, with {plural(self.fit.loadings.shape[-1], 'coefficient')} and a log-likelihood of "
            f"{self.fit.loglik:,.2f}"
        ]
        values = self._cells.own.max() + 1
        if not self.equation.allowed(self._columns).all() or len(self._outcomes) < values:
            notes.append("some next values that no move shows have no chance")
        for name in filter(self._is_number, self._given):
            low, high = self._columns[name].min(), self._columns[name].max()
            # No move can leave the last period, and little depends on its law.
            last = self._values[name][-2 if name == "period" else -1]
            if low > self._values[name][0] or high < last:
                notes.append(f"it is extrapolated where {name} is not from {low:g} to {high:g}")
        return notes


def by_logit(
    model: Model, moves: ObservedMoves, panel: Panel, keys: TransitionKeys
) -> tuple[Model, list[LogitLaw]]:
    """Return the model with a multinomial logit as the law of some discrete variables, and its record."""
    given = stated_regressors(Pooling(model, keys)) if keys.given is None else list(dict.fromkeys(keys.given))
    # A covariate with two values is taken for a dummy, so the law is not extended to a third.
    sloped = [name for name in sloped_variables(model) if len(np.unique(model.states[name])) > 2]
    discrete = [name for name in given if name not in (*sloped, *grids_of(model.states))]
    cells = Pooling(model, keys.model_copy(update={"given": discrete}))
    with threadpool_limits(1):  # the last digits must not depend on the number of threads
        logit = _FittedLogit(cells, moves, given)
    determined = logit.determined()
    unvisited = cells.wanted & ~determined
    cells.refuse_unvisited(unvisited, moves, keys)

    notes = logit.notes()
    if unvisited.any():
        notes.append(
            f"kept the model's own for {unvisited.sum():,} pairs of state and choice that it leaves open"
        )
    log.info("%s.", "; ".join(notes))
    if logit.fit.separated:
        log.warning(
            "The logit of %s predicts some moves perfectly from %s (separation). Those chances are 0 or 1, "
            "robust intervals take them as known, and the data do not say where they change. To avoid that, "
            "name fewer variables in `given`, or merge rare values.",
            listed(cells.variables),
            listed(given),
        )
    in_force = determined & cells.after[:, None]
    stage = logit.first_stage(in_force, panel)
    if grids_of(model.states):  # the law may vary between the grid's points
        return with_law(model, logit.law(in_force)), [stage]
    return with_discrete_law(cells, stage, partial(logit.law, in_force)), [stage]

"""Declared outcomes at many sets of choice probabilities.

A long-run share needs the stationary distribution, and an open-ended count one linear solve. Everything
over a fixed number of periods carries the starting distribution forward. Sums run along the last axis and
never through BLAS, so that a draw's value does not depend on its batch.
"""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
from scipy import sparse

from parddc.models.forward_kernels import carry_forward
from parddc.models.model import Model
from parddc.models.outcomes import ChoiceProbability, ChoiceShare, Declared, ExpectedCount, start_distribution
from parddc.models.policy import LongRun, Totals
from parddc.models.reachability import counting_states, with_one_long_run
from parddc.models.selection import at, select_choices, select_states

Rule = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _chance(ccp: np.ndarray, choices: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(sum(ccp[..., choice] for choice in choices))


def sampled(model: Model, probabilities: np.ndarray) -> np.ndarray | None:
    """The draws of transition probabilities, if `model` depends on them."""
    return probabilities if model.transition_prior is not None and probabilities.size else None


class OutcomeValues:
    """The declared `outcomes` of one model. It holds solvers, so each thread needs its own."""

    def __init__(self, model: Model, outcomes: Mapping[str, Declared]) -> None:
        self._model = model
        self._totals: dict[bytes, Totals] = {}
        self._long_runs: dict[Model, LongRun] = {}
        self._rules: dict[str, Rule] = {}
        for name, outcome in outcomes.items():
            with at(f"outcome {name!r}"):
                outcome.check(model)
                self._rules[name] = getattr(self, f"_{outcome.kind}")(outcome)

    def __call__(
        self, ccp: np.ndarray, probabilities: np.ndarray, names: list[str] | None = None
    ) -> dict[str, np.ndarray]:
        """Values (n,) at `ccp` (n, *model.shape) and transition `probabilities` (n, R or 0)."""
        return {
            name: self._rules[name](ccp, probabilities) for name in (self._rules if names is None else names)
        }

    @cached_property
    def _entries(self) -> tuple[np.ndarray, ...]:
        """The transitions as `carry_forward` reads them."""
        model, prior = self._model, self._model.transition_prior
        stacked = sparse.vstack([g for period in model.period_transitions for g in period], format="coo")
        rows, targets, values, slots = stacked.row, stacked.col, stacked.data, np.full(stacked.nnz, -1)
        if prior is not None:
            unknown = prior.choice * model.n_states + prior.source
            known = ~np.isin(rows, unknown)
            rows, targets = np.r_[rows[known], unknown], np.r_[targets[known], prior.target]
            values, slots = np.r_[values[known], np.zeros(len(unknown))], np.r_[slots[known], prior.index]
        order = np.argsort(rows, kind="stable")
        offsets = np.searchsorted(rows[order], np.arange(stacked.shape[0] + 1))
        return offsets, targets[order].astype(np.int32), values[order], slots[order].astype(np.int32)

    def _forward(
        self, choices: np.ndarray, start: np.ndarray, until: np.ndarray, weights: np.ndarray
    ) -> Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """A rule for the count weighted by period, and for where the units still counted then are."""
        model, prior = self._model, self._model.transition_prior
        counted = np.isin(np.arange(model.n_choices), choices).astype(float)

        def rule(ccp: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            n = len(ccp)
            if prior is not None and not probabilities.size:
                probabilities = np.tile(prior.mean(), (n, 1))
            ccp = ccp.reshape(n, model.horizon or 1, *model.shape[-2:])
            mass, totals = np.empty((n, model.n_states)), np.empty(n)
            inputs = (np.require(array, float, ["C", "W"]) for array in (ccp, probabilities))
            scratch = np.empty(model.n_states)
            carry_forward(*inputs, *self._entries, start, until, counted, weights, scratch, mass, totals)
            return totals, mass

        return rule

    def _probability(self, outcome: ChoiceProbability) -> Rule:
        choices = select_choices(self._model, outcome.choice)
        state = int(select_states(self._model, outcome.state)[0])
        cell = (state,) if outcome.period is None else (int(outcome.period), state)
        return lambda ccp, _: _chance(ccp[:, *cell], choices)

    def _share(self, outcome: ChoiceShare) -> Rule:
        model = self._model
        choices = select_choices(model, outcome.choices)
        start = None if outcome.start is None else start_distribution(model, outcome.start, outcome.weights)
        if model.horizon is not None:
            assert start is not None
            weights = np.full(model.horizon, 1 / model.horizon)
            if outcome.period is not None:
                weights = np.r_[np.zeros(int(outcome.period)), 1.0]
            forward = self._forward(choices, start, np.zeros(model.n_states, bool), outcome.factor * weights)
            return lambda ccp, probabilities: forward(ccp, probabilities)[0]
        parts = with_one_long_run(model, start)

        def rule(ccp: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
            share, chance = np.zeros(len(ccp)), _chance(ccp, choices)
            for part, weight in parts:
                if part not in self._long_runs:
                    self._long_runs[part] = LongRun(part)
                states = self._long_runs[part](ccp, sampled(part, probabilities))
                share += weight * (np.ascontiguousarray(states) * chance).sum(axis=1)
            return outcome.factor * share

        return rule

    def _count(self, outcome: ExpectedCount) -> Rule:
        model = self._model
        choices = select_choices(model, outcome.choices)
        start = start_distribution(model, outcome.start, outcome.weights)
        until = np.zeros(model.n_states, dtype=bool)
        if outcome.until is not None:
            until[select_states(model, outcome.until)] = True
        periods = outcome.periods or model.horizon
        if periods:
            forward = self._forward(choices, start, until, np.ones(int(periods)))
            return lambda ccp, probabilities: forward(ccp, probabilities)[0]
        live = counting_states(model, choices, start, until)
        first_period = self._forward(choices, start, until, np.ones(1)) if start[until].any() else None

        def rule(ccp: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
            first, mass = first_period(ccp, probabilities) if first_period else (np.zeros(len(ccp)), start)
            if not live.any():
                return first
            if live.tobytes() not in self._totals:
                self._totals[live.tobytes()] = Totals(model, ~live)
            rewards = _chance(ccp, choices)[:, None]
            later = self._totals[live.tobytes()](ccp, rewards, sampled(model, probabilities))[:, 0]
            return first + np.where(live & (mass > 0), mass * later, 0).sum(axis=1)

        return rule

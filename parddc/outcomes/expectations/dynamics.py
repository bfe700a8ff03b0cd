"""Works out what choice probabilities imply for the states over time. Outcomes are built from these parts.

There is one general thing: the expectation of a table of values, over states and choices, under a
distribution of states. That distribution is a population carried forward (`Projection`), or its long run.

Sums run along the last axis and never through BLAS, so that a draw's value does not depend on its batch.

A `Rule` is a function of the solutions of n draws, in this scenario and in the baseline. The *solved* model
may have more states than the one that the user names: a copy of the grid for each phase of a timed policy,
and then the observed *points*, which are the sample's exact values of continuous states. `clock.origin` gives
the state that each is a copy of.
"""

import math
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse
from scipy.special import softmax

from parddc.errors import InputError
from parddc.likelihood.observations import observations_of
from parddc.model.building.points import on_grid
from parddc.model.model import Model
from parddc.model.selection import select_states
from parddc.outcomes.environments.at_points import corners_of
from parddc.outcomes.environments.environment import Environment, unchanged_environment
from parddc.outcomes.expectations.population import (
    NoUnitsError,
    Parameters,
    Population,
    constant,
    sampled,
    type_masses,
)
from parddc.outcomes.expectations.sample import Sample
from parddc.outcomes.expectations.solved import LastCallCache, Rule, Solved
from parddc.outcomes.expectations.values import ValueTable, real_cells_by_period
from parddc.outcomes.markov.forward import Law
from parddc.outcomes.markov.long_run import LongRun
from parddc.outcomes.markov.policy import law_of_motion
from parddc.outcomes.markov.reachability import recurrent_states
from parddc.support.arrays import first_true

Made = TypeVar("Made")


class CellValues(NamedTuple):
    """Holds a table of values over the solved model's states and choices."""

    at: Rule  # gives the table (1 or n, 1 or periods, states, choices)
    nonzero: np.ndarray  # (states,) whether an available choice may have a value other than zero


class Dynamics:
    """Builds the masks, populations and solvers that one environment's outcomes share. Not thread-safe.

    `whole` is the baseline's model, with any observed points. `model` is the one whose states and choices an
    outcome names, and `solved` the one whose solutions its rule is given.
    """

    def __init__(
        self,
        whole: Model,
        sample: Sample | None = None,
        environment: Environment | None = None,
        baseline: "Dynamics | None" = None,
    ) -> None:
        environment = environment or unchanged_environment(whole)
        self.whole, self.sample = whole, sample
        self.baseline: Dynamics = baseline or self
        self.model, self.solved, self.clock = environment.named, environment.solved, environment.clock
        self._shared: dict[Hashable, Any] = {}
        self._posterior = LastCallCache(self._posterior_types)

    def shared(self, key: Hashable, make: Callable[[], Made]) -> Made:
        """Return what `make` gave when this key was first asked for."""
        if key not in self._shared:
            self._shared[key] = make()
        return self._shared[key]

    def forget(self) -> None:
        """Let go of the last draws, which are kept so that outcomes can share their passes."""
        for each in (self._posterior, *self._shared.values()):
            if isinstance(each, LastCallCache):
                each.forget()

    @cached_property
    def _corners(self) -> tuple[np.ndarray, np.ndarray]:
        return corners_of(self.whole)

    def mask(self, states: Any) -> np.ndarray:
        """Return a mask of the solved model's states. A point is in it if most of the grid around it is."""
        mask = np.zeros(self.clock.size, bool)
        mask[select_states(self.model, states)] = True
        if self.clock.points:
            corners, weights = self._corners
            mask = np.r_[mask, (weights * mask[corners]).sum(axis=1) >= 0.5]
        return mask[self.clock.origin]

    def everywhere(self) -> np.ndarray:
        """Return the mask of all the solved model's states."""
        return self.shared("everywhere", lambda: np.ones(self.solved.n_states, bool))

    def nowhere(self) -> np.ndarray:
        """Return the mask of none of the solved model's states."""
        return self.shared("nowhere", lambda: np.zeros(self.solved.n_states, bool))

    def parameters_of(self, from_baseline: bool) -> tuple[Model, Parameters]:
        """Return this scenario's model or the baseline's, with the function that picks its parameters."""
        if from_baseline:
            return self.baseline.model, lambda solved, baseline: baseline.theta
        return self.model, lambda solved, baseline: solved.theta

    def _posterior_types(self, solved: Solved) -> np.ndarray:
        """Return each unit's chances (draw, unit, type), given its whole history."""
        assert self.sample
        observed = self.sample.observed
        observations = self.shared("histories", lambda: observations_of(self.whole, observed)).typed
        assert observations
        joint = np.array([observations.joint(*draw) for draw in zip(solved.ccp, solved.theta, strict=True)])
        # A draw that could not be solved has NaN in every state, so one observed cell tells.
        is_solved = np.isfinite(solved.ccp.reshape(len(joint), -1)[:, observations.cells[0]]).any(axis=1)
        return np.where(is_solved[:, None, None], softmax(joint, axis=-1), np.nan)

    def of_sample(self, part: str) -> Population:
        """Return a `part` of the sample as a population: all observations, or each unit's first or last.

        It is refused if some lie in periods or states that this scenario lacks.
        """
        sample = self.sample or Sample.of(self.whole, None, [part])
        people = self.baseline.shared(
            part, lambda: sampled(self.whole, sample, part, self.baseline._posterior)
        )
        if people.period.max() >= (self.model.horizon or 1):
            raise InputError(
                f"the sample has period {people.period.max()}, which is past this horizon. Name the states "
                "with start."
            )
        if self.solved.possible is None:
            return people
        if entry := first_true(~self.solved.possible[people.period, self.clock.place(people.state)]):
            raise InputError(
                f"the sample has {self.whole.state_label(people.state[entry])} in period "
                f"{people.period[entry]}, which is impossible here. Name the states with start."
            )
        return people

    def values(self, table: ValueTable) -> CellValues:
        """Return a table in the solved model's states, with zero for the choices that cannot be made."""
        solved, clock = self.solved, self.clock
        if 1 < len(table.numbers) < (solved.horizon or math.inf):
            raise InputError("value was tabulated for fewer periods than this horizon has. Keep the horizon.")
        periods = slice(solved.horizon)
        real = real_cells_by_period(solved, has_periods=len(table.numbers) > 1)
        numbers = table.numbers[periods].take(clock.origin, axis=1)
        if cell := first_true(real & np.isnan(numbers)):
            raise InputError(
                f"value has no number for {solved.choices[cell[2]]!r} in "
                f"{self.whole.state_label(clock.origin[cell[1]])}, where that choice is now open. Let the "
                "function return one there."
            )
        if not table.parameters:
            numbers = np.where(real, numbers, 0.0)
            return CellValues(lambda solved, baseline: numbers[None], np.asarray(numbers.any(axis=(0, 2))))

        def at(solved: Solved, baseline: Solved) -> np.ndarray:
            """Use the scenario's parameters while its policy holds, and otherwise the baseline's."""
            before = dict(zip(self.baseline.model.parameters, baseline.theta.T, strict=True))
            during = before | dict(zip(self.model.parameters, solved.theta.T, strict=True))
            inside = table.at(during)[:, periods]
            outside = inside if clock.during.all() else table.at(before)[:, periods]
            return np.where(real, clock.joined(outside, inside, 1), 0.0)

        varies = np.zeros(table.numbers.shape, bool)
        varies.ravel()[table.cells] = True
        nonzero = real & ((numbers != 0) | varies[periods].take(clock.origin, axis=1))
        return CellValues(at, nonzero.any(axis=(0, 2)))

    def law(self, starts: np.ndarray) -> Law:
        """Return the solved model's law of motion. Of its observed points, only these `starts` have rows."""
        model, size = self.solved, on_grid(self.solved).n_states
        points = np.unique(starts[starts >= size])

        model = model if len(points) else on_grid(model)
        return self.shared(
            ("law", points.tobytes()), lambda: law_of_motion(model, np.r_[np.arange(size), points])
        )

    def _on_grid(self, people: Population) -> tuple[np.ndarray, sparse.csr_array]:
        """Return states of the solved grid, and the share (state, entry) of each entry on them.

        An entry at an observed point is spread over the corners around it.
        """
        states = self.clock.place(people.state)
        entries, shares = np.arange(len(states)), np.ones(len(states))
        is_point = people.state >= self.clock.size
        if is_point.any():
            corners, weights = (each[people.state[is_point] - self.clock.size] for each in self._corners)
            states = np.r_[states[~is_point], corners.ravel()]
            shares = np.r_[shares[~is_point], weights.ravel()]
            entries = np.r_[entries[~is_point], np.repeat(entries[is_point], corners.shape[1])]
        used = shares > 0
        states, row = np.unique(states[used], return_inverse=True)
        return states, sparse.csr_array((shares[used], (row, entries[used])))

    def _recurrent(self, within: np.ndarray, from_baseline: bool) -> tuple[np.ndarray, Rule]:
        """Return states from which to find the long run without given units, and a rule for their weights.

        Each hidden type whose long run has states of the mask `within` gets one recurrent state, weighted by
        the type's share. With `from_baseline`, the shares are the baseline's.
        """
        grid, types = on_grid(self.solved), self.model.types
        size = grid.n_states
        origin = self.clock.origin[:size].clip(max=self.clock.size - 1)
        kinds = types.kind[origin] if types else np.zeros(size, int)
        found = recurrent_states(grid, within[:size], kinds)
        states = np.array(list(found.values()), dtype=int)
        if len(found) < 2:
            return states, constant(np.ones(len(found)))
        assert types
        if types.by:
            raise InputError(f"the shares of {types.name} depend on where units begin. Give start.")
        model, theta_of = self.parameters_of(from_baseline)
        ones = np.ones((len(found), 1))
        return states, type_masses(model, ones[:, 0], np.array(list(found)), ones, theta_of)

    def long_run(self, people: Population | None, within: np.ndarray, from_baseline: bool = False) -> Rule:
        """Return a rule for the long-run distribution (draw, state of the solved grid), given `within`.

        That is a mask of states. Where `people` begin decides the weights of the closed sets of states. If
        they are None, each hidden type may have only one long run there, and `from_baseline` says whose
        shares weigh the types.
        """
        grid = on_grid(self.solved)
        if people is None:
            states, masses = self._recurrent(within, from_baseline)
            pooling = sparse.eye_array(len(states), format="csr")
        else:
            states, pooling = self._on_grid(people)
            masses = people.masses
        start = np.bincount(states, minlength=grid.n_states).astype(float)
        within = within[: grid.n_states]
        solver = None
        if len(states):
            solver = self.shared(("long run", states.tobytes()), lambda: LongRun(grid, start))
        if solver is None or not (within & solver.recurrent).any():
            raise NoUnitsError(
                "in the long run no unit is in these states. Name others, or give start and period."
            )
        by_set = solver.destinations(states) @ pooling  # (closed set, entry): where each entry's mass ends

        def rule(solved: Solved, baseline: Solved) -> np.ndarray:
            weights = (by_set @ masses(solved, baseline).T).T
            shares = within * solver(solved.ccp[:, : grid.n_states], solved.probabilities, weights)
            return shares / shares.sum(axis=1, keepdims=True)

        return rule


def expected(ccp: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the mean of some values over the choices, which are the last axis."""
    return np.ascontiguousarray(sum(ccp[..., d] * values[..., d] for d in range(ccp.shape[-1])))

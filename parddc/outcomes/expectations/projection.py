"""Carries a population forward in a solved model, and sums values along the way.

A `Projection` serves any finite number of periods. A sum with no last period solves a linear system instead.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from parddc.likelihood.solver import probabilities_for
from parddc.model.building.points import on_grid
from parddc.outcomes.expectations.dynamics import CellValues, Dynamics, expected
from parddc.outcomes.expectations.population import Population
from parddc.outcomes.expectations.solved import LastCallCache, Rule, Solved
from parddc.outcomes.markov.forward import NO_MOVES, Flows, Law, PassSettings, forward
from parddc.outcomes.markov.policy import Totals
from parddc.outcomes.markov.reachability import counting_states


class Projection(LastCallCache):
    """Carries a population forward once, for all the steps that any outcome has asked for.

    Called with a model's solutions and the baseline's, it returns the `Flows`, which it remembers. `phases`
    says how long after a policy's announcement each entry begins. `settings` are fields of `PassSettings`.
    """

    def __init__(
        self, dynamics: Dynamics, people: Population, values: CellValues, phases: Any = 0, **settings: Any
    ) -> None:
        super().__init__(lambda solved, baseline: self.run(self.plan, solved, baseline))
        self._dynamics, self.people, self.values = dynamics, people, values
        states = dynamics.clock.place(people.state, phases)
        settings = {"within": dynamics.everywhere(), "until": dynamics.nowhere()} | settings
        horizon = dynamics.model.horizon or math.inf
        self.plan = PassSettings(people.period, states, np.empty(0, int), horizon=horizon, **settings)
        self._reached: np.ndarray | None = None

    def record(self, step: int) -> Callable[[Solved, Solved], tuple[np.ndarray, np.ndarray]]:
        """Return a rule for the expected value at a step, and for the share of units behind it."""
        if step not in self.plan.steps:
            self.plan = self.plan._replace(steps=np.sort(np.r_[self.plan.steps, step]))
            self._reached = None
            self.forget()

        def rule(solved: Solved, baseline: Solved) -> tuple[np.ndarray, np.ndarray]:
            flows, column = self(solved, baseline), self.plan.steps.searchsorted(step)
            return flows.sums[:, column], flows.masses[:, column]

        return rule

    def reaches(self, step: int) -> bool:
        """Return whether any unit can be counted at a recorded step, whatever the parameters."""
        if self._reached is None:
            self._reached = self.with_equal_chances(self.plan).masses[0] > 0
        return bool(self._reached[self.plan.steps.searchsorted(step)])

    def _law(self, plan: PassSettings, keep_left: bool) -> Law:
        """Return the law of motion, which is built only if the pass makes any transition."""
        if not (plan.steps[-1] or keep_left):
            return NO_MOVES
        return self._dynamics.shared((self, "law"), lambda: self._dynamics.law(plan.states))

    def run(self, plan: PassSettings, solved: Solved, baseline: Solved, keep_left: bool = False) -> Flows:
        """Return the flows of some draws.

        With `keep_left`, they also say where the units are after the last step.
        """
        model, n = self._dynamics.solved, len(solved.ccp)
        return forward(
            self._law(plan, keep_left),
            plan,
            self.people.masses(solved, baseline),
            solved.ccp.reshape(n, model.horizon or 1, *solved.ccp.shape[-2:]),
            self.values.at(solved, baseline),
            probabilities_for(model, solved.probabilities, n),
            keep_left,
        )

    def with_equal_chances(self, plan: PassSettings, keep_left: bool = False) -> Flows:
        """Return the flows where all available choices, and all possible moves, are equally likely."""
        model = self._dynamics.solved
        available = model.available.reshape(1, -1, model.n_states, model.n_choices)
        policy = available / available.sum(axis=-1, keepdims=True)
        law = self._law(plan, keep_left).with_equal_chances()
        masses, no_probabilities = np.ones((1, len(plan.states))), np.empty((1, 0))
        # Only the masses are read, so any table of the right shape serves as the values.
        return forward(law, plan, masses, policy, policy, no_probabilities, keep_left)


def endless_total(dynamics: Dynamics, projection: Projection) -> Rule:
    """Return a rule for the discounted sum over an infinite horizon, until a state of `until` is entered.

    The sums s from each state solve s = r + discount * P s, where r is the expected value in a state and P
    is the chain of states without the moves into `until`.
    """
    grid, plan, values = on_grid(dynamics.solved), projection.plan, projection.values
    size = grid.n_states
    within = plan.within[:size]
    first_step = plan._replace(steps=np.zeros(1, int))
    # The linear system has no observed points, and no states of `until`, though units may begin in both.
    # If any do, the first step is taken by the projection, and the system sums what follows.
    moves_first = bool((plan.states >= size).any() or plan.until[plan.states].any())
    if moves_first:
        start = projection.with_equal_chances(first_step, keep_left=True).left[0, :size] > 0
    else:
        start = np.isin(np.arange(size), plan.states)
    live = counting_states(grid, values.nonzero[:size] & within, start, plan.until[:size], plan.discount)
    key = "totals", live.tobytes(), plan.discount
    totals = dynamics.shared(key, lambda: Totals(grid, ~live, plan.discount)) if live.any() else None

    def from_each_state(solved: Solved, baseline: Solved) -> np.ndarray:
        ccp = solved.ccp[:, :size]
        if totals is None:
            return 0 * ccp[..., 0]  # which stays NaN where a draw was not solved
        rewards = within * expected(ccp, values.at(solved, baseline)[:, 0, :size])
        return np.where(live, totals(ccp, rewards[:, None], solved.probabilities)[:, 0], 0)

    def rule(solved: Solved, baseline: Solved) -> np.ndarray:
        sums = from_each_state(solved, baseline)
        if not moves_first:
            return (projection.people.masses(solved, baseline) * sums.take(plan.states, axis=1)).sum(axis=1)
        flows = projection.run(first_step, solved, baseline, keep_left=True)
        return flows.sums[:, 0] + plan.discount * (flows.left[:, :size] * sums).sum(axis=1)

    return rule

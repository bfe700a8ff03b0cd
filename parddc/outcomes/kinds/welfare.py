"""Defines welfare, the mean of Emax over a distribution of states that no counterfactual changes."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from parddc.model.model import Model
from parddc.model.selection import select_states
from parddc.outcomes.declared import denominator_index
from parddc.outcomes.expectations.dynamics import Dynamics
from parddc.outcomes.expectations.population import Population
from parddc.outcomes.expectations.solved import Rule, Solved
from parddc.outcomes.kinds.units import OfUnits


@dataclass(frozen=True)
class Welfare(OfUnits):
    """The expected discounted sum of payoffs and shocks: the mean of Emax over some states.

    Only its change under a counterfactual has a meaning that survives the normalisation. Even that
    depends on a level of payoffs which choices do not identify if the counterfactual changes an intercept
    or another dummy's coefficient, a `Parameter`, the discount, the horizon, the transitions or the terminal
    values. A warning then says so. Write a subsidy with `payoffs`, which names the choices that receive it.

    Args:
        start: where units begin, as for `ExpectedCount`. By default they have the baseline's long-run
            distribution, under a counterfactual too. A finite horizon needs it or `over`.
        weights: one for each state of `start`, if there are several.
        per: a parameter by whose baseline value it is divided, which gives it the units of that parameter's
            feature, such as dollars. Write "-cost" where the coefficient of a cost is negative, so that a
            gain is positive. By default it is in the units of the logit's shocks.
        over: "data" for the average over the sample's observations, with their weights.
        states: keeps only the units that begin in these states.
        by: a state variable, which gives NAME_VALUE for the units that begin with each of its values.
        players: in a game, the player or the list of players that it adds over; by default all.

    Returns:
        An outcome to give by name in `Model(outcomes=...)`. Called on a solution, it returns its value, with
        that solution as the baseline.

    Example:
        >>> solution = parddc.solve(parddc.rust(states=3, discount=0.9), [0, 0])
        >>> round(parddc.Welfare()(solution), 2)  # log(2) / (1 - 0.9)
        6.93
    """

    start: Any = None
    _: KW_ONLY
    weights: Any = None
    per: str | None = None
    over: str | None = None
    states: Any = None
    by: Any = None
    players: Any = None
    kind: ClassVar[str] = "welfare"
    reads_baseline: ClassVar[bool] = True
    follows_states = False

    def signed_divisor(self, model: Model) -> tuple[int, Any]:
        """Return the sign and the parameter of `per`. A parameter's own name may begin with a minus."""
        if isinstance(self.per, str) and self.per.startswith("-") and self.per not in model.parameters:
            return -1, self.per[1:].lstrip()
        return 1, self.per

    def divisor(self, model: Model) -> str | None:
        return self.signed_divisor(model)[1]

    def check(self, model: Model) -> None:
        if self.per is not None:
            denominator_index(model, self.divisor(model), "per")
        if self.states is not None:
            select_states(model, self.states)
        self.check_units(model, "welfare")

    def population(self, dynamics: Dynamics) -> Population | None:
        """Return the units that begin in `states`, or None if they are those of the long run."""
        people = super().population(dynamics)
        if people is None or self.states is None:
            return people
        return people.among(dynamics.mask(self.states)[dynamics.clock.place(people.state)], "these states")

    def _in_own_units(self, dynamics: Dynamics) -> Rule:
        """Return the rule for the mean of Emax, before it is divided by `per`."""
        if people := self.population(dynamics):
            period, state = people.period, dynamics.clock.place(people.state)
            shares_of = people.masses
        else:
            # The units have the baseline's long-run distribution, in every scenario.
            before = dynamics.baseline
            period, state = np.zeros(before.clock.size, int), np.arange(before.clock.size)
            shares_of = before.long_run(None, self.within(before, self.states), from_baseline=True)

        def rule(solved: Solved, baseline: Solved) -> np.ndarray:
            cells = period * solved.emax.shape[-1] + state
            emax = solved.emax.reshape(len(solved.emax), -1).take(cells, axis=1)
            return (emax * shares_of(baseline, baseline)).sum(axis=1)

        return rule

    def rule(self, dynamics: Dynamics) -> Rule:
        """Return the rule for the mean of Emax, divided by the baseline's value of any parameter `per`."""
        mean, baseline_model = self._in_own_units(dynamics), dynamics.baseline.model
        if self.per is None:
            return mean
        sign, name = self.signed_divisor(baseline_model)
        index = baseline_model.parameters.index(name)
        return lambda solved, baseline: mean(solved, baseline) / (sign * baseline.theta[:, index])

"""Defines the probability of a choice at one state."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from parddc.errors import InputError
from parddc.model.model import Model
from parddc.model.selection import Places, select_choices, select_places, select_players
from parddc.outcomes.expectations.dynamics import Dynamics
from parddc.outcomes.expectations.population import Population
from parddc.outcomes.expectations.projection import Projection
from parddc.outcomes.expectations.solved import Rule
from parddc.outcomes.kinds.share import indicator
from parddc.outcomes.kinds.units import MAX_PERIODS, OfUnits, check_steps
from parddc.support.checks import as_list


@dataclass(frozen=True)
class ChoiceProbability(OfUnits):
    """The probability of a choice in one state.

    Args:
        choice: its number or label, or a list of choices whose probabilities are summed.
        state: its number, or values of state variables by name that match just one state. Between the
            points of a `Grid` the probability is interpolated.
        period: counted from 0, which is when a counterfactual is announced. A finite horizon needs it. In an
            infinite one it matters only to a policy that begins later or ends. A list gives a path.
        by: a state variable that `state` leaves open, which gives NAME_VALUE for each of its values.
        players: in a game, the player or the list of players that it adds over; by default all.

    Returns:
        An outcome to give by name in `Model(outcomes=...)`. Called on a solution, it returns its value: an
        array for a path, and a dictionary by value with `by`.

    Example:
        >>> solution = parddc.solve(parddc.rust(states=3, discount=0), [2, -1])
        >>> round(parddc.ChoiceProbability("replace", state=2)(solution), 2)
        0.73
    """

    choice: Any
    state: Any
    period: Any = None
    _: KW_ONLY
    by: Any = None
    players: Any = None
    kind: ClassVar[str] = "probability"
    start = weights = over = None
    has_long_run = follows_states = False

    def check(self, model: Model) -> None:
        """Refuse a `state` that matches several states, and a `period` that does not fit the horizon."""
        select_choices(model, self.choice)
        self.check_by(model)
        select_players(model, self.players)
        if self.period is not None:
            check_steps(self.period, "a period", 0, model.horizon - 1 if model.horizon else MAX_PERIODS)
        for period in as_list(self.period) if model.horizon else [None]:
            places = select_places(model, self.state, None if period is None else int(period))
            if (matches := self.most_in_a_group(places)) > 1:
                raise InputError(f"state matches {matches} states. Give a value for every state variable.")
        if self.period is None and model.horizon is not None:
            raise InputError(
                "with a finite horizon a probability depends on the period. Give period, from 0."
            )

    def measured(self, model: Model) -> Any:
        return indicator(model, self.choice)

    def places(self, model: Model) -> tuple[Places, np.ndarray]:
        period = int(self.period) if model.horizon else 0
        places = select_places(model, self.state, period)
        return places, np.full(places.size, period)

    def population(self, dynamics: Dynamics) -> Population:
        people = dynamics.shared((self.key, self.period), lambda: self._population(dynamics))
        assert people
        return people

    def cells(self, dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray]:
        people = self.population(dynamics)
        return people.period, dynamics.clock.place(people.state, int(self.period or 0))

    def begins_in_period_zero(self, dynamics: Dynamics) -> bool:
        return True

    def span(self, model: Model) -> tuple[float, float]:
        return 0, 1

    def rule(self, dynamics: Dynamics) -> Rule:
        """Return the rule that reads the probability as step 0 of a projection, in which nothing moves."""
        projection = Projection(
            dynamics, self.population(dynamics), self.values(dynamics), phases=int(self.period or 0)
        )
        plan = projection.plan._replace(steps=np.zeros(1, int))
        return lambda solved, baseline: projection.run(plan, solved, baseline).sums[:, 0]

"""Defines the elasticity of a choice's share, as a central difference between two solved models."""

import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from parddc.errors import InputError
from parddc.likelihood.solver import Solution, solve
from parddc.model.model import Model
from parddc.model.parts.possible import real_cells
from parddc.outcomes.declared import Declared, parameter_index
from parddc.outcomes.environments.environment import environment_of
from parddc.outcomes.expansion import outcome_reader
from parddc.outcomes.expectations.dynamics import Dynamics
from parddc.outcomes.expectations.solved import Rule, Solved
from parddc.outcomes.formula import Program, run
from parddc.outcomes.kinds.share import ChoiceShare
from parddc.outcomes.quantity import Nudge, OutcomeTerm
from parddc.support.checks import as_list
from parddc.support.words import listed, quoted

# The step in the log of the feature. The relative error is about (STEP * payoff) ** 2 / 6, for the payoff of
# the feature. A smaller step would leave too few digits for intervals, which difference the result again.
STEP = 1e-3
_OVER = ("data", "long_run")


@dataclass(frozen=True)
class Elasticity(Declared):
    """The percentage by which a choice's share changes when a feature rises by one percent, for good.

    The feature is scaled for one choice, in every state and period, and agents know that it stays so.

    Args:
        choice: the number or label whose share responds, or a list of them.
        feature: the parameter whose feature is scaled, such as "cost".
        of: the choice whose feature is scaled; by default `choice` itself. Another gives a cross elasticity.
        over: "data" for the share among the sample's observations, whose states do not move, or "long_run".
        start: in place of `over`, where units begin, as for `ChoiceShare`.
        weights: one for each state of `start`, if there are several.
        period: one period, or a list for a path, as for `ChoiceShare`.
        elapsed: in place of `period`, the periods since each unit's own start.
        states: makes the share conditional on being in these states.
        by: a state variable, which gives NAME_VALUE for the share at each of its values.

    Returns:
        An outcome to give by name in `Model(outcomes=...)`. Called on a solution, it returns its value,
        unless that needs the data.

    Example:
        >>> solution = parddc.solve(parddc.rust(states=3, discount=0), [2, 0])
        >>> round(parddc.Elasticity("replace", "theta0", of="keep", over="long_run")(solution), 2)
        -1.76
    """

    choice: Any
    feature: str
    _: KW_ONLY
    of: Any = None
    over: str = "data"
    start: Any = None
    weights: Any = None
    period: Any = None
    elapsed: Any = None
    states: Any = None
    by: Any = None
    kind: ClassVar[str] = "elasticity"

    @cached_property
    def _share(self) -> ChoiceShare:
        """The share whose elasticity this is."""
        over = "data" if self.over == "data" and self.start is None else None
        keywords = {
            name: getattr(self, name) for name in ("start", "weights", "period", "elapsed", "states", "by")
        }
        return ChoiceShare(self.choice, over=over, **keywords)

    @property
    def _scaled_choice(self) -> Any:
        """The choice whose feature is scaled."""
        return as_list(self.choice)[0] if self.of is None else self.of

    def check(self, model: Model) -> None:
        """Refuse keywords that do not fit the model, or that leave open whose feature is scaled."""
        if not (isinstance(self.over, str) and self.over in _OVER):
            raise InputError(f'over must be "data" or "long_run", not {quoted(self.over)}.')
        if self.over == "long_run" and model.horizon is not None:
            raise InputError("a finite horizon has no long run. Leave over out, or give start.")
        self._share.check(model)
        parameter_index(model, self.feature, "feature")
        if self.of is None and len(as_list(self.choice)) > 1:
            raise InputError(
                "a feature is scaled for one choice, but the share is of several. Name it with of."
            )
        model.choice_index(self._scaled_choice)

    def prepare(self, dynamics: Dynamics) -> None:
        """Refuse a choice that lacks the feature, and a model in which the share has no value."""
        model = dynamics.whole
        feature = model.features[..., model.parameters.index(self.feature)]
        in_real_cells = feature * real_cells(model.available, model.possible)
        has_feature = in_real_cells.reshape(-1, model.n_choices).any(axis=0)
        scaled = model.choice_index(self._scaled_choice)
        if not has_feature[scaled]:
            others = [repr(name) for name, has in zip(model.choices, has_feature, strict=True) if has]
            raise InputError(
                f"{model.choices[scaled]!r} has no feature {self.feature}, so scaling it changes nothing. "
                + (f"It is a feature of {listed(others)}: name one with of." if others else "Name another.")
            )
        outcome_reader(model, self._share).prepare(dynamics)

    def program(self, name: str, scenario: str | None) -> Program:
        """Return (log of the share with more of the feature - log of that with less) / (2 STEP)."""
        up = OutcomeTerm(scenario, name, Nudge(self._scaled_choice, self.feature, math.exp(STEP)))
        down = OutcomeTerm(scenario, name, Nudge(self._scaled_choice, self.feature, math.exp(-STEP)))
        return up, "log", down, "log", "-", 2 * STEP, "/"

    def rule(self, dynamics: Dynamics) -> Rule:
        return outcome_reader(dynamics.whole, self._share).rule(dynamics)

    def concerns_anyone(self, dynamics: Dynamics) -> bool:
        return outcome_reader(dynamics.whole, self._share).concerns_anyone(dynamics)

    def sample_part(self) -> str | None:
        return self._share.sample_part()

    def cells(self, dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray] | None:
        return self._share.cells(dynamics)

    def begins_in_period_zero(self, dynamics: Dynamics) -> bool:
        return self._share.begins_in_period_zero(dynamics)

    def value_at(self, solution: Solution, dynamics: Dynamics, solved: Solved) -> float:
        """Return the elasticity at one solution, by solving again with more and with less of the feature."""

        def nudged(nudge: Nudge | None) -> Solved:
            model = environment_of(solution.model, None, nudge).solved
            near = solution.ccp if model.players else None  # a game keeps to the same equilibrium
            found = solve(model, solution.theta, solution.shocks, near)
            return solved._replace(ccp=found.ccp[None], emax=found.emax[None])

        def share(term: OutcomeTerm) -> float:
            rule = self.rule(dynamics)
            own = dynamics.shared(term.nudge, lambda: nudged(term.nudge))
            return float(rule(own, solved)[0])

        return float(run(self.program(self.kind, None), share))

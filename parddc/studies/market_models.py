"""Variants of the entry example, in which each kind of first stage is the true law."""

from typing import Any

import numpy as np
from scipy.special import softmax

from parddc.model.building.state_space import StateSpace
from parddc.model.model import Model
from parddc.model.states.grid import Grid
from parddc.model.states.innovations import Normal
from parddc.outcomes.kinds.count import ExpectedCount
from parddc.outcomes.kinds.share import ChoiceShare

DEMAND = range(1, 8)
YEARS = 10
_DISCOUNT = 0.9
_RENTS = {0: {0: 0.8, 1: 0.2}, 1: {0: 0.2, 1: 0.8}}  # a high rent adds a half to the fixed cost


def _payoff(state: Any, choice: str) -> dict[str, float]:
    if choice == "out":
        return {}
    return {"profit": state.demand, "fixed_cost": -0.75 - 0.5 * state.rent, "entry_cost": state.incumbent - 1}


def with_rents() -> Model:
    """Return the example's model with a second random variable: rents are high or low."""

    def transition(state: Any, choice: str) -> dict[str, Any]:
        down, up = max(state.demand - 1, DEMAND[0]), min(state.demand + 1, DEMAND[-1])
        demand = [(down, 0.2), (state.demand, 0.6), (up, 0.2)]
        return {"incumbent": int(choice == "in"), "demand": demand, "rent": _RENTS[state.rent]}

    space = StateSpace(incumbent=[0, 1], demand=DEMAND, rent=[0, 1])
    return space.model(["out", "in"], _payoff, transition, _DISCOUNT, outcomes={"active": ChoiceShare("in")})


def declining() -> Model:
    """Return a market that lasts ten years, with demand a logit in its last value and the year."""

    def transition(state: Any, choice: str, period: int) -> dict[str, Any]:
        centre = 0.8 * state.demand + 1.1 - 0.06 * period
        demand = zip(DEMAND, softmax(-0.5 * (np.array(DEMAND) - centre) ** 2), strict=True)
        return {"incumbent": int(choice == "in"), "demand": list(demand), "rent": _RENTS[state.rent]}

    space = StateSpace(incumbent=[0, 1], demand=DEMAND, rent=[0, 1])
    years = ExpectedCount("in", {"incumbent": 0, "demand": 4, "rent": 0})
    return space.model(
        ["out", "in"], _payoff, transition, _DISCOUNT, horizon=YEARS, outcomes={"years": years}
    )


def continuous() -> Model:
    """Return a market in which demand and rent are continuous, and demand's AR(1) depends on the rent."""

    def transition(state: Any, choice: str) -> dict[str, Any]:
        demand = Normal(2.3 + 0.5 * state.demand - 0.6 * state.rent, 0.8)
        return {
            "incumbent": int(choice == "in"),
            "demand": demand,
            "rent": Normal(0.25 + 0.5 * state.rent, 0.4),
        }

    space = StateSpace(incumbent=[0, 1], demand=Grid(-1, 9, 11), rent=Grid(-2, 3, 11))
    return space.model(["out", "in"], _payoff, transition, _DISCOUNT, outcomes={"active": ChoiceShare("in")})

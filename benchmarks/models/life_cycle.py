"""A simulated model of work, in which every woman has covariates of her own and one of two hidden types."""

from typing import Any

import numpy as np
import pandas as pd

import parddc

HORIZON = 20
MOST_EXPERIENCE = 7
THETA = {
    "work": -0.5,
    "educ": 0.2,
    "husband": -0.4,
    "experience": 0.1,
    "entry": 1.5,
    "age": -0.3,
    "keen": 1.2,
    "log_odds_1": -0.3,
}


def _payoff(state: Any, choice: str, period: int) -> dict[str, float]:
    if choice == "home":
        return {}
    traits = {"educ": state.educ - 12, "husband": np.log(state.husband)}
    history = {"experience": state.experience, "entry": state.worked - 1}
    return {"work": 1, **traits, **history, "age": period / 10, "keen": state.type}


def _transition(state: Any, choice: str) -> dict[str, Any]:
    if choice == "home":
        return {"worked": 0}
    more = min(state.experience + 1, MOST_EXPERIENCE)
    return {"worked": 1, "experience": [(state.experience, 0.6), (more, 0.4)]}


def women(units: int) -> tuple[parddc.Model, Any]:
    """Return the model and the data of a panel in which no two women have the same traits.

    The time of a likelihood does not depend on the parameters, so the choices are simply random.
    """
    traits = {"educ": parddc.Covariate(), "husband": parddc.Covariate()}
    space = parddc.StateSpace(**traits, type=[0, 1], worked=[0, 1], experience=range(MOST_EXPERIENCE + 1))
    model = space.model(["home", "work"], _payoff, _transition, 0.95, horizon=HORIZON, hidden="type")
    random = np.random.default_rng(0)
    unit, period = np.indices((units, HORIZON))
    works = random.random(unit.shape) < random.beta(2, 2, (units, 1))
    learns = works & (random.random(unit.shape) < 0.4)
    panel = {
        "id": unit,
        "period": period,
        "educ": random.integers(8, 19, units)[unit],
        "husband": random.lognormal(0, 0.5, units)[unit],
        "worked": np.pad(works[:, :-1], [(0, 0), (1, 0)]).astype(int),
        "experience": np.minimum(learns.cumsum(axis=1) - learns, MOST_EXPERIENCE),
        "choice": works.astype(int),
    }
    data = parddc.read_data(model, pd.DataFrame({name: values.ravel() for name, values in panel.items()}))
    return data.model, data

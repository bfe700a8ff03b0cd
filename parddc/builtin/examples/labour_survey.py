"""The simulated survey of the labour example, with logit shocks. It is not copied with the example."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from parddc.builtin.examples.labour import SPACE, YEARS, build
from parddc.likelihood.simulated.panels import simulate
from parddc.model.building.templates import covering
from parddc.model.model import Model
from parddc.model.states.covariates import Covariates

FIRST_AGE = 25
WOMEN = 800
WAVES = 6
SCHOOLING = {10: 0.2, 12: 0.5, 16: 0.3}  # years, and the share of women with so many
PARTNERS = ("high", "low")  # their earnings, equally often
THETA = {"money": 0.6, "work": -1.1, "young_child": -1.2, "rich_partner": -0.4, "return_cost": 2.0}
THETA |= {"w": 0.7, "w_educ": 0.08, "w_decade": 0.12, "w_worked": 0.1, "log_wage_sd": 0.3}


def _transition(state: Any, choice: str, period: int) -> dict[str, Any]:
    """Return the true law of next year's state. Births come less often with age and with schooling."""
    young = -0.12 * period - 0.05 * (state.educ - 12)
    log_odds = {
        "none": {"none": 0, "young": young - 1.0},
        "young": {"young": young + 2.4, "older": 0},
        "older": {"young": young - 1.3, "older": 0},
    }[state.child]
    child = dict(zip(log_odds, softmax(list(log_odds.values())), strict=True))
    return {"child": child, "worked": int(choice == "work")}


def true_model() -> Model:
    """Return the example's model with the true law of children, at all the values of its covariates."""
    traits = {"educ": np.repeat(list(SCHOOLING), 2), "partner": np.tile(PARTNERS, len(SCHOOLING))}
    covariates = Covariates(traits, {}, np.ones(1))
    lives = SPACE.model(["home", "work"], lambda state, choice: {"any": 1}, _transition, 0, horizon=YEARS)
    return covering(build(), covariates).replace(transitions=covering(lives, covariates).period_transitions)


def survey(seed: int = 1) -> pd.DataFrame:
    """Return the years of each woman's life from a random age on, for as long as the survey follows her."""
    starts = [
        ({"educ": educ, "partner": partner, "child": "none", "worked": 1}, share)
        for educ, share in SCHOOLING.items()
        for partner in PARTNERS
    ]
    start, weights = map(list, zip(*starts, strict=True))
    lives = simulate(true_model(), THETA, units=WOMEN, start=start, weights=weights, seed=seed)
    joined = np.random.default_rng(seed).integers(YEARS - 1, size=WOMEN)[lives["id"]]
    seen = lives[lives["period"].between(joined, joined + WAVES - 1)]
    seen = seen.assign(id=seen["id"] + 1, age=seen["period"] + FIRST_AGE, log_wage=seen["log_wage"].round(3))
    return seen[["id", "age", "educ", "partner", "child", "worked", "choice", "log_wage"]]

"""Measures how often the verdict objects to the logit, over simulated samples.

The verdict needs no posterior draws, so a sample takes a fraction of a second.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from parddc.builtin.bus import rust
from parddc.builtin.examples import entry
from parddc.data.observed import Data
from parddc.data.reading import read_data
from parddc.errors import InputError
from parddc.first_stages.estimation import estimate_transitions
from parddc.inference.verdict.logit_evidence import LEVEL
from parddc.inference.verdict.smooth import smooth_test
from parddc.likelihood.simulated.panels import simulate
from parddc.likelihood.solver import solve
from parddc.model.model import Model
from parddc.shocks.family import ShockMixture
from parddc.studies import illness
from parddc.support.checks import check_whole
from parddc.support.words import quoted, suggest

Design = Callable[[int], tuple[Model, Data]]  # from a seed to a model and a sample

MOST_SAMPLES = 10**6
MARKETS = 6
PAPER_SHOCKS = illness.TRUTHS["mixture"][1]
FIRMS = 200
YEARS = 10
ENTRY_THETA = {"profit": 0.4, "fixed_cost": 1.6, "entry_cost": 2.0}  # as in the example


def shop(brands: int, buyers: int, seed: int, shocks: ShockMixture | None = None) -> tuple[Model, Data]:
    """Draw choices among brands with a constant each, and random prices in each market."""
    random = np.random.default_rng(seed)
    constants = np.broadcast_to(np.eye(brands)[:, 1:], (MARKETS, brands, brands - 1))
    features = np.concatenate([constants, random.uniform(-1, 1, (MARKETS, brands, 1))], axis=2)
    names = [*(f"brand{number}" for number in range(1, brands)), "price"]
    model = Model([np.eye(MARKETS)] * brands, features, 0.0, names)
    chances = solve(model, [*np.linspace(-0.5, 0.5, brands - 1), -1], shocks).ccp
    return model, Data(random.multinomial(buyers, chances).astype(float))


def patients(shocks: str, people: int, seed: int) -> tuple[Model, Data]:
    """Draw the paper's illness experiment, with its "logit" or its "mixture" shocks."""
    model, (theta, mixture) = illness.MODEL, illness.TRUTHS[shocks]
    panel = simulate(model, theta, mixture, units=people, periods=illness.PERIODS, start=1, seed=seed)
    return model, read_data(model, panel)


def _buses(seed: int) -> tuple[Model, Data]:
    model = rust(states=30, discount=0.95)
    return model, read_data(model, simulate(model, [4.0, -0.03], units=40, periods=50, seed=seed))


def _firms(seed: int) -> tuple[Model, pd.DataFrame]:
    model = entry.build()
    return model, simulate(model, ENTRY_THETA, units=FIRMS, periods=YEARS, start={"incumbent": 0}, seed=seed)


def weighted_firms(log_sd: float, seed: int) -> tuple[Model, Data]:
    """Draw the logit's firms, and give them log-normal survey weights."""
    model, panel = _firms(seed)
    weights = np.random.default_rng([seed, 1]).lognormal(0, log_sd, FIRMS)
    panel["weight"] = weights[pd.factorize(panel["id"])[0]]
    return model, read_data(model, panel, weight="weight", rescale_weights=True)


def clustered_firms(seed: int) -> tuple[Model, Data]:
    """Draw the logit's firms, each with four branches that do whatever it does."""
    model, panel = _firms(seed)
    branches = pd.concat([panel.assign(firm=panel["id"], id=4 * panel["id"] + i) for i in range(4)])
    return model, read_data(model, branches, cluster="firm")


def estimated_demand(followed: int, seed: int) -> tuple[Model, Data]:
    """Draw the logit's firms, and estimate demand's law from the first that are `followed`."""
    model, panel = _firms(seed)
    some = panel[pd.factorize(panel["id"])[0] < followed]
    model = estimate_transitions(model, some, variables=["demand"], given=["demand"], unvisited="model")
    return model, read_data(model, panel)


DESIGNS: dict[str, Design] = {
    **{f"logit, {brands} choices": partial(shop, brands, 100) for brands in (2, 3, 5, 8, 12)},
    **{f"logit, {brands} choices, small sample": partial(shop, brands, 20) for brands in (2, 5, 12)},
    "logit, buses": _buses,
    "logit, illness": partial(patients, "logit", illness.PEOPLE),
    "logit, survey weights": partial(weighted_firms, 1.5),
    "logit, clusters": clustered_firms,
    **{f"logit, transitions from {n} firms": partial(estimated_demand, n) for n in (FIRMS, 10)},
    **{f"mixture, illness, {n} people": partial(patients, "mixture", n) for n in (100, 10_000, 30_000)},
    **{
        f"mixture, 4 choices, {n} buyers": partial(shop, 4, n, shocks=PAPER_SHOCKS) for n in (300, 1000, 3000)
    },
}


def objections(design: Design, samples: int) -> int:
    """Count the samples in which the data object to the logit."""
    return sum(smooth_test(*design(seed), {}).p_value < LEVEL for seed in range(samples))


def rates(names: Sequence[str], samples: int) -> Iterator[tuple[str, float]]:
    """Yield each of the named designs, with the share of its samples that object."""
    check_whole("samples", samples, 1, MOST_SAMPLES)
    for name in names:
        if name not in DESIGNS:
            raise InputError(f"There is no design {quoted(name)}. {suggest(name, DESIGNS)}")
    for name in names:
        yield name, objections(DESIGNS[name], samples) / samples

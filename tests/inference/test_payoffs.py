"""The payoffs are blamed where they lack a feature, and nowhere else. All runs here are short."""

import re

import numpy as np
import pytest

import parddc
from parddc.builtin.examples import NAMES, truth
from parddc.inference.summaries.posterior import Posterior
from parddc.store.folder import RunFolder
from tests.real_runs import counts, sample

BLAME = "The payoffs fit badly"
SKEWED = parddc.Mixture([0.6, 0.4], [[-1.5], [2.25]], [0.6, 1.2])


def shop(sizes, bonus=False):
    """A static choice, with or without a bonus for buying in region 2."""
    space = parddc.StateSpace(region=range(4), size=range(sizes))

    def payoff(state, choice):
        features = {"base": 1, "slope": state.size / sizes} | ({"bonus": state.region == 2} if bonus else {})
        return features if choice == "buy" else {}

    return space.model(["wait", "buy"], payoff, lambda state, choice: {}, 0.0)


def choices(model, theta, visits, seed=0, shocks=None):
    return np.random.default_rng(seed).multinomial(visits, parddc.solve(model, theta, shocks).ccp)


def fit(data, model=None, **settings):
    return next(f for f in sample(data, model, **settings).diagnose().findings if f.check == "fit")


@pytest.mark.parametrize(("sizes", "visits"), [(5, 500), (400, 2)])
def test_a_missing_feature_is_named_with_its_shares_however_seldom_each_state_is_seen(sizes, visits):
    data = choices(shop(sizes, bonus=True), [-1, 1, 1.5], visits)
    found = fit(data, shop(sizes))
    assert (found.status, found.message[: len(BLAME)]) == ("warning", BLAME)
    assert "features or state variables" in found.remedy
    first = (
        r"most of all at \(region=2\), where '(\w+)' is (\d+)% of ([\d,]+) choices but is fitted at (\d+)%"
    )
    choice, observed, total, fitted = re.search(first, found.message).groups()
    column, by_region = ["wait", "buy"].index(choice), data.reshape(4, sizes, 2).sum(axis=1)
    assert total == f"{sizes * visits:,}"
    assert int(observed) == pytest.approx(100 * by_region[2, column] / (sizes * visits), abs=0.5)
    # These payoffs cannot tell regions apart, so each is fitted near the share in all.
    assert int(fitted) == pytest.approx(100 * data[:, column].sum() / data.sum(), abs=2)
    assert fit(data, shop(sizes, bonus=True)).status == "ok"


def test_a_feature_missing_in_one_state_is_named_there():
    data = choices(shop(5), [-1, 1], 1000)
    data[8] = 100, 900
    assert "so does the best draw, most of all at (region=1, size=3)" in fit(data, shop(5)).message


@pytest.mark.slow
def test_narrow_components_that_mimic_a_step_are_blamed_on_the_payoffs():
    model = shop(20)
    share = np.where(model.states["size"] < 10, 0.2, 0.8)
    run = sample(np.random.default_rng(0).multinomial(500, np.c_[1 - share, share]), model, warmup=500)
    found = next(finding for finding in run.diagnose().findings if finding.check == "fit")
    assert [finding.check for finding in Posterior(RunFolder(run.path)).fit_findings] == ["fit"]
    assert found.message.startswith(BLAME)
    assert "very narrow components" in found.message
    assert re.search(r"most of all at \(size=(9|10)\)", found.message)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shocks", [None, SKEWED], ids=["logit", "mixture"])
@pytest.mark.parametrize(("sizes", "visits"), [(10, 5000), (200, 1)])
def test_correct_payoffs_are_not_blamed(sizes, visits, shocks, seed):
    model = shop(sizes)
    assert BLAME not in fit(choices(model, [-4, 8], visits, seed, shocks), model, seed=seed).message


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x == "lifecycle")) for x in NAMES]
)
def test_the_payoffs_of_the_examples_are_not_blamed(name):
    model, simulation = truth(name)
    assert BLAME not in fit(parddc.simulate(model, **simulation), model).message


def test_a_prior_that_keeps_the_draws_from_a_good_fit_is_not_blamed_on_the_payoffs():
    found = fit(counts(5000), parameters={"odd": {"prior": [[1, -2, 0.001]]}})
    assert found.status == "warning"
    assert BLAME not in found.message


def test_too_few_components_are_not_blamed_on_the_payoffs():
    model = shop(10)
    found = fit(choices(model, [-4, 8], 5000, shocks=SKEWED), model, components=1)
    assert found.status == "warning" and "more components" in found.remedy
    assert BLAME not in found.message

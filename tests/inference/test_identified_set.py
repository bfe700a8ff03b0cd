"""The linear programme, against mixtures that are solved forwards."""

import json

import numpy as np
import pytest
from matplotlib.path import Path as Polygon
from typer.testing import CliRunner

import parddc
from parddc.cli.main import app
from parddc.inference.sets.exact import exact_identified_set, set_of_counts
from parddc.inference.sets.programme import Programme
from parddc.model.parameters.draws import Draws
from tests.public_data import REFERENCE, paper_specification
from tests.small_models import answers, random_mixture

BUS = parddc.rust(states=90, discount=0.999, increments=(0.3919, 0.5953, 0.0128))
BUS_THETA = np.array([5.0727, -0.002293])


def binary_model(seed=0, horizon=None, intercept=True, **changes):
    rng = np.random.default_rng(seed)
    periods = (horizon,) if horizon else ()
    features = rng.normal(size=(*periods, 12, 2, 3))
    if intercept:
        features[..., 0] = [0, 1]
    transitions = rng.dirichlet(np.full(12, 0.5), size=(*periods, 2, 12))
    return parddc.Model(transitions, features, 0.9, ["a", "b", "c"], horizon=horizon, **changes)


def command(*arguments):
    return CliRunner().invoke(app, ["identified-set", *map(str, arguments)], catch_exceptions=False).stdout


def matching_mixture(p, t, c):
    """A narrow component at the mean of each interval between thresholds, with that interval's mass."""
    upper_tails = np.r_[0, c + p * t, 0]  # E[shock; shock > t], from minus to plus infinity
    weights = -np.diff(np.r_[1, p, 0])
    return parddc.Mixture(weights, (-np.diff(upper_tails) / weights)[:, None], np.full(len(weights), 1e-7))


@pytest.mark.parametrize("name", ["rust_n3", "rust_n10"])
def test_the_command_gives_the_reference_intervals(name):
    found = json.loads(command(paper_specification(name), "--format", "json"))
    assert found["kind"] == "exact"
    for parameter, ends in REFERENCE[name]["identified_set"].items():
        assert found["intervals"][parameter] == pytest.approx(ends, rel=1e-6, abs=1e-12)


def test_the_set_of_a_sample_is_labelled_as_a_plug_in():
    assert "Plug-in identified set" in command(paper_specification("madison"))


def test_only_counts_in_the_logits_proportions_give_an_exact_set():
    model = binary_model()
    counts = 50 * parddc.solve(model, [0.2, 0.5, -0.4]).ccp
    assert set_of_counts(model, counts)[1]
    assert not set_of_counts(model, counts.round())[1]


@pytest.mark.parametrize("direction", [(1, 0), (-1, 0), (0, -1), (1, 1500)])
def test_a_mixture_near_each_corner_matches_the_probabilities_exactly(direction):
    ccp = parddc.solve(BUS, BUS_THETA).ccp
    theta, p, t, c = Programme(BUS, ccp).furthest(np.array(direction, dtype=float))
    # At a corner components sit on thresholds, so go 3% of the way to the logistic distribution.
    logistic = np.log((1 - p) / p)
    pairs = ((theta, BUS_THETA), (t, logistic), (c, np.logaddexp(0, -logistic)))
    theta, t, c = (0.97 * corner + 0.03 * logit for corner, logit in pairs)
    shocks = matching_mixture(p, t, c)

    np.testing.assert_allclose(parddc.solve(BUS, theta, shocks).ccp, ccp, atol=1e-9)
    reported = answers(BUS, Draws.of(theta, shocks, 2))
    assert [reported["theta0"][0], reported["theta1"][0]] == pytest.approx(theta, rel=1e-5)


CLOSED = np.ones((12, 2), dtype=bool)
CLOSED[0, 0] = CLOSED[1, 1] = False
MODELS = {
    "plain": {},
    "finite horizon": {"horizon": 3, "terminal": np.linspace(0, 2, 12)},
    "unavailable choices": {"available": CLOSED},
    "known coefficient": {"known": {"b": 1}},
    "no intercept": {"intercept": False},
}


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("seed", range(3))
def test_the_set_holds_whatever_produced_the_probabilities(kind, seed):
    model, rng = binary_model(seed, **MODELS[kind]), np.random.default_rng(seed)
    theta, shocks = np.array([0.3, 1, -0.5]), random_mixture(rng, shocks=1)
    shocks = parddc.Mixture(shocks.weights, shocks.locations, 2 * shocks.scales)
    found = exact_identified_set(model, parddc.solve(model, theta, shocks).ccp)
    reported = answers(model, Draws.of(theta, shocks, 2))
    for name, (low, high) in found.intervals.items():
        assert low - 1e-6 <= reported[name][0] <= high + 1e-6
    assert found.intervals["b"][0] >= 0 > found.intervals["c"][0]
    assert Polygon(found.polygon).contains_point([reported[name][0] for name in found.axes])


def test_the_polygon_reaches_as_far_as_the_set_in_every_direction():
    ccp = parddc.solve(BUS, BUS_THETA).ccp
    polygon, programme = exact_identified_set(BUS, ccp).polygon, Programme(BUS, ccp)
    for angle in np.linspace(0, 2 * np.pi, 12, endpoint=False):
        direction = np.array([np.cos(angle), np.sin(angle)]) / np.ptp(polygon, axis=0)
        reach = programme.furthest(direction).theta @ direction
        assert (polygon @ direction).max() == pytest.approx(reach, abs=2e-4)


def test_a_parameter_that_changes_no_choice_is_unbounded():
    model = binary_model()
    features = model.features.copy()
    features[..., 2] = 1
    model = model.replace(features=features)
    found = exact_identified_set(model, parddc.solve(model, [0.2, 0.5, 0]).ccp, axes=["b", "c"])
    assert found.intervals["c"] == (-np.inf, np.inf)
    assert found.polygon is None


def test_what_has_no_exact_set_is_refused_with_the_cause():
    model = binary_model(known={"b": 1})
    noise = np.random.default_rng(0).dirichlet([2, 2], 12)
    for arguments, message in [
        ((parddc.gilleskie(), None), "needs two choices"),
        ((parddc.rust(states=2001), None), "limited to 2,000 states"),
        ((model, np.eye(2)[[0, 1] * 6]), "positive choice probabilities"),
        ((model, noise[:5]), "must have the shape"),
        ((model, noise), "is empty"),
        ((model, noise, ["a", "d"]), "no parameter 'd'"),
    ]:
        with pytest.raises(parddc.InputError, match=message):
            exact_identified_set(*arguments)

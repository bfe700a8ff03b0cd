"""Derivatives against differences, the step against another optimiser, and the benchmarks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import parddc
from parddc.data.observed import Data
from parddc.inference.sensitivity import benchmarks
from parddc.inference.sensitivity.question import pose, reported_shocks
from parddc.inference.sensitivity.subproblem import best_step
from parddc.inference.sensitivity.surface import TiltedSurface
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from tests import typed_models
from tests.random_models import random_model
from tests.sensitivity.differences import assert_matches_differences


@pytest.mark.parametrize(
    ("structure", "keywords"),
    [
        ("acyclic", {}),
        ("iterative", {}),
        ("dense", {"choices": 2}),
        ("sparse LU", {"horizon": 4, "terminal": "features"}),
        ("sparse LU", {"horizon": 3, "varying": True}),
        ("sparse LU", {"discount": 0.0}),
    ],
)
def test_local_models_match_differences(structure, keywords):
    model, rng = random_model(structure, **keywords), np.random.default_rng(1)
    model = model.replace(outcomes={"y": parddc.ExpectedCount(1, start=0, periods=3)}, known={"theta2": 0.2})
    counts = rng.poisson(20 * parddc.solve(model, [0.3, -0.4, 0.2]).ccp).astype(float)
    estimands = Estimands.resolve(model, {"c": {"shift": {"theta0": 0.5}}})
    surface = TiltedSurface(pose(model, Data(counts), estimands, {}, points=128), "c.y.change", False)
    assert_matches_differences(surface, rng)


@pytest.mark.parametrize(
    "options",
    [
        {"own_moves": True, "known": {"theta2": 0.2}},
        {"horizon": 4, "closed": True, "types": 3, "shares_by": ["x"], "known": {"log_odds_1": 0.3}},
    ],
)
def test_local_models_of_hidden_types_match_differences(options):
    model = typed_models.random_model(
        **options, outcomes={"y": parddc.ExpectedCount(1, start={"x": 1}, periods=3)}
    )
    theta = dict(zip(model.parameters, [1, -0.8, 0.2, 0.3, 0, 0, 0], strict=False))
    data = parddc.read_data(model, parddc.simulate(model, theta, units=300, periods=4, start={}))
    question = pose(model, data, Estimands.resolve(model, {"c": {"shift": {"theta0": 0.5}}}), {}, points=128)
    here = assert_matches_differences(TiltedSurface(question, "c.y.change", False), np.random.default_rng(1))
    frames = question.frames(here.z[None])
    shocks = reported_shocks(question.support, here.weights, frames.scale[0], frames.offsets[0])
    assert here.loglik == pytest.approx(parddc.log_likelihood(model, data, frames.theta[0], shocks), abs=1e-4)


@given(st.integers(0, 10**6))
def test_the_step_is_that_of_a_general_optimiser(seed):
    rng = np.random.default_rng(seed)
    roots, slopes, levels = (
        rng.normal(size=(3, 4, 4)),
        rng.normal(size=(4, 4)),
        np.r_[0, rng.uniform(0.1, 1, 3)],
    )
    curvatures = roots @ roots.swapaxes(1, 2) + 0.01 * np.eye(4)

    def values(d):
        return levels + slopes @ d - np.r_[curvatures @ d @ d / 2, 0]

    limits = {"type": "ineq", "fun": lambda d: values(d)[1:]}
    best = optimize.minimize(lambda d: -values(d)[0], np.zeros(4), constraints=limits, tol=1e-10)
    step, _, reached = best_step(levels, slopes, curvatures)
    assert reached == pytest.approx(values(step)) and reached[1:].min() > -1e-6
    assert reached[0] == pytest.approx(-best.fun, abs=1e-4)


def test_benchmarks_have_their_known_values():
    assert list(benchmarks.familiar(2).values()) == pytest.approx([0.0095, 0.022, 0.039], abs=6e-4)
    assert benchmarks.familiar(4)["normal"] == pytest.approx(0.11, abs=0.005)
    gumbel = Draws.of(np.zeros(1), parddc.Mixture([0.3, 0.7], [[2.0], [2.0]], [3.0, 3.0]), 2)
    logit = Draws.of(np.zeros(1), parddc.LogitMixture([1], [[1.0, 0, -2]], [0.4]), 3)
    assert [*benchmarks.of_draws(gumbel), *benchmarks.of_draws(logit)] == pytest.approx([0.063, 0], abs=3e-3)
    locations = [[-0.4683, 3.4628, -0.0914], [0.9798, -2.2437, 1.3496]]
    illness = Draws.of(np.zeros(1), parddc.Mixture([0.5568, 0.4432], locations, [3.7045, 0.6378]), 4)
    assert benchmarks.of_draws(illness) == pytest.approx([1.56], abs=0.02)

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import parddc
from parddc.model.parameters.draws import Draws
from parddc.outcomes.normalisation import Normalisation, scale_factor
from tests.small_models import STATES, THETA, answers, random_draws, random_mixture, reported, small_model


def intercepts(model):
    """C, and whether each choice but the first has its own intercept."""
    found = Normalisation(model)
    return found.matrix, np.diag(found.left) == 0


def scale_of(mixture):
    return scale_factor(Draws.of(np.zeros(1), mixture, 2))[0]


def scale_by_quadrature(mixture):
    means = mixture.locations[:, 0] - mixture.weights @ mixture.locations[:, 0]
    modes = means - np.euler_gamma * mixture.scales
    median = optimize.brentq(
        lambda x: mixture.weights @ np.exp(-np.exp(np.minimum((modes - x) / mixture.scales, 50))) - 0.5,
        *(-1e3, 1e3),
        xtol=1e-15,
    )
    tail = 0
    for weight, mode, scale in zip(mixture.weights, modes, mixture.scales, strict=True):
        low = np.clip((median - mode) / scale, -6, 60)
        moment = integrate.quad(lambda z: z * np.exp(-z - np.exp(-z)), low, 60, epsabs=1e-13, limit=200)[0]
        tail += weight * (mode * stats.gumbel_r.sf(low) + scale * moment)
    return np.log(2) / tail


@given(st.integers(0, 10**6), st.integers(1, 8), st.sampled_from([-1, -9]))
def test_scale_factor_matches_quadrature_for_wide_and_narrow_components(seed, m, least):
    rng = np.random.default_rng(seed)
    mixture = parddc.Mixture(
        rng.dirichlet(np.ones(m)), rng.normal(0, 7, (m, 1)), np.exp(rng.uniform(least, 2, m))
    )
    assert scale_of(mixture) == pytest.approx(scale_by_quadrature(mixture), rel=1e-9)


def test_scale_factor_is_defined_where_the_median_lies_in_a_gap():
    assert scale_of(parddc.Mixture([0.5, 0.5], [[-1], [5]], [1e-4, 1e-6])) == pytest.approx(np.log(2) / 1.5)


def test_logit_draws_are_reported_as_they_are():
    draws, scale = reported(small_model(), Draws.of(THETA, None, 3))
    assert scale.tolist() == [1] and draws.theta.tolist() == [THETA.tolist()]


def test_the_bus_intercept_falls_with_the_mean_shock():
    matrix, found = intercepts(parddc.rust())
    assert matrix.tolist() == [[-1], [0]] and found.all()


def test_the_illness_intercepts_are_its_first_three_parameters():
    matrix, found = intercepts(parddc.gilleskie())
    assert matrix.tolist() == np.eye(5, 3).tolist() and found.all()


def variant(name):
    """A model, and whether choices 1 and 2 have intercepts in it."""
    rng = np.random.default_rng(5)
    horizon = 4 if "horizon" in name or "terminal" in name else None
    model = small_model(1, horizon)
    features, changes, found = np.array(model.arguments()["features"]), {}, [True, True]
    if name == "mixed units":
        features = features @ (rng.normal(size=(4, 4)) * [1e-6, 1, 1e7, 30])
    elif name == "missing":
        features[..., 1], found = rng.normal(size=features.shape[:-1]), [True, False]
    elif name == "shared":
        features[..., 0], features[..., 1] = [1, 0, 0], rng.normal(size=features.shape[:-1])
        found = [False, False]
    elif name == "constant by state":
        features[..., 0] += np.arange(STATES)[:, None]
        found = [False, True]
    elif name == "horizon, constant by period":
        features[..., 0] += np.arange(4)[:, None, None]
    elif name == "terminal values":
        changes = {"terminal": rng.normal(size=STATES)}
    elif name == "terminal features":
        changes = {"terminal": rng.normal(size=(STATES, 4)) * [0, 0, 1, 1] + 2}
    elif name == "terminal feature of an intercept":
        changes, found = {"terminal": rng.normal(size=(STATES, 4)) * [0, 1, 1, 1]}, [True, False]
    return model.replace(features=features, **changes), found


VARIANTS = [
    *("plain", "mixed units", "missing", "shared", "constant by state", "horizon, constant by period"),
    *("terminal values", "terminal features", "terminal feature of an intercept"),
]


@pytest.mark.parametrize("name", VARIANTS)
def test_reported_parameters_and_shocks_give_the_same_choice_probabilities(name):
    model, found = variant(name)
    assert intercepts(model)[1].tolist() == found
    raw = random_draws(model, 3)
    raw = raw._replace(theta=raw.theta / np.abs(model.features).reshape(-1, 4).max(axis=0))
    draws, scale = reported(model, raw)
    assert scale_factor(draws) == pytest.approx(1, rel=1e-12)
    for row in range(3):
        scaled = (
            model.replace(terminal=scale[row] * model.terminal_values) if name == "terminal values" else model
        )
        shocks = draws.mixture(row)
        expected = parddc.solve(model, raw.theta[row], raw.mixture(row)).ccp
        assert parddc.solve(scaled, draws.theta[row], shocks).ccp == pytest.approx(expected, abs=1e-8)
        assert (np.abs(shocks.weights @ shocks.locations) < 1e-12).tolist() == found


def test_a_missing_intercept_is_reported_as_the_scaled_mean_of_its_shock():
    model, _ = variant("missing")
    mixture = random_mixture(np.random.default_rng(0))
    values = answers(model, Draws.of(THETA, mixture, 3))
    assert Normalisation(model).added == {"intercept_2": 2}
    assert values["intercept_2"] == pytest.approx(
        scale_of(mixture) * mixture.weights @ mixture.locations[:, 1]
    )
    assert values["a2"] == pytest.approx(scale_of(mixture) * THETA[1])


def test_a_shared_intercept_is_reported_alike_wherever_it_was_held():
    model, _ = variant("shared")
    raw = random_draws(model, 3)
    moved = raw._replace(theta=raw.theta + np.array([2, 0, 0, 0]), locations=raw.locations + 2)
    first, second = answers(model, raw), answers(model, moved)
    assert {"intercept_1", "intercept_2"} <= set(first)
    for name in first:
        assert second[name] == pytest.approx(first[name], abs=1e-10)


def test_a_known_coefficient_is_not_moved_where_others_can_serve():
    model = small_model()
    features = np.array(model.features)
    features[..., 3] = [1, 0, 0]
    matrix, found = intercepts(model.replace(features=features, known={"c": 0}))
    assert matrix.tolist() == np.eye(4, 2).tolist() and found.all()

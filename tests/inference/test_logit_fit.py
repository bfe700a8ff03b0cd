import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import parddc
from parddc import ChoiceProbability, InputError
from parddc.data.reading import as_data
from parddc.inference.logit.uncertainty.intervals import logit_intervals
from parddc.outcomes.estimands import Estimands
from tests.small_models import STATES, THETA, small_model


def sample(model, seed=0, visits=40):
    ccp = parddc.solve(model, THETA).ccp
    return (
        np.random.default_rng(seed).multinomial(visits, ccp / ccp.sum(axis=-1, keepdims=True)).astype(float)
    )


def intervals(model, data, counterfactuals=None, **options):
    return logit_intervals(model, as_data(model, data), Estimands.resolve(model, counterfactuals), **options)


def slopes(function, theta, step=1e-4):
    return np.array(
        [(function(theta + h) - function(theta - h)) / (2 * step) for h in step * np.eye(len(theta))]
    )


@given(st.integers(0, 10**6), st.sampled_from([None, 3]), st.sampled_from([0, 0.9, 0.9999]))
def test_population_counts_return_the_true_parameters(seed, horizon, discount):
    model = small_model(seed, horizon, discount=discount)
    theta = np.random.default_rng(seed).normal(size=4)
    fit = parddc.fit_logit(model, 10 * parddc.solve(model, theta).ccp)
    assert fit.converged and fit.theta == pytest.approx(theta, abs=1e-7)


def test_the_fit_matches_a_derivative_free_search_and_the_curvature_of_the_likelihood():
    model = small_model()
    counts = sample(model)
    fit = parddc.fit_logit(model, counts)

    def loss(theta):
        return -parddc.log_likelihood(model, counts, theta)

    search = optimize.minimize(loss, THETA, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-12})
    assert fit.theta == pytest.approx(search.x, abs=1e-5) and fit.loglik == pytest.approx(-search.fun)
    hessian = slopes(lambda theta: slopes(loss, theta, 1e-3), fit.theta, 1e-3)
    assert fit.covariance == pytest.approx(np.linalg.inv(hessian), rel=1e-4)


@pytest.mark.parametrize("weight", [1e-6, 1, 1e8])
def test_units_and_offsets_of_features_and_the_size_of_counts_do_not_matter(weight):
    model = small_model()
    counts = sample(model)
    change = np.diag([1, 1e-8, 1e9, 1.0])
    change[0, 3] = 2000  # as a calendar year would have
    first = parddc.fit_logit(model, counts)
    second = parddc.fit_logit(model.replace(features=model.features @ change), weight * counts)
    assert second.converged
    assert change @ second.theta == pytest.approx(first.theta, abs=1e-6)
    assert weight * change @ second.covariance @ change.T == pytest.approx(
        first.covariance, rel=1e-3, abs=1e-6
    )


def test_a_known_coefficient_is_held_and_has_no_error():
    model = small_model(known={"b": 0.25})
    counts = sample(model)
    fit = parddc.fit_logit(model, counts)
    assert (fit.theta[2], fit.se[2]) == (0.25, 0)
    gradient = slopes(lambda theta: parddc.log_likelihood(model, counts, theta), fit.theta)
    assert np.abs(gradient[[0, 1, 3]]).max() < 1e-5 < 1 < abs(gradient[2])
    nothing_free = parddc.fit_logit(
        small_model(known=dict(zip(model.parameters, THETA, strict=True))), counts
    )
    assert nothing_free.converged and nothing_free.theta.tolist() == THETA.tolist()


@pytest.mark.parametrize("discount", [0.9, 0.9999])
def test_collinear_features_are_named_and_the_rest_is_still_estimated(discount, caplog):
    model = small_model(discount=discount, outcomes={"chance": ChoiceProbability(1, 0)})
    counts = sample(model)
    extra = 3 * model.features[..., 2:3] + 5
    wide = model.replace(
        features=np.concatenate([model.features, extra], -1), parameters=[*model.parameters, "d"]
    )
    fit = parddc.fit_logit(wide, counts)
    assert fit.undetermined == ("b", "d") and "not identified in b, d" in caplog.text
    changes = {"more_b": {"scale": {"b": 2}}, "more_c": {"scale": {"c": 2}}}
    found, expected = (intervals(each, counts, changes)["quantities"] for each in (wide, model))
    for name in ("a1", "c", "chance", "more_c.chance"):
        assert found[name]["ci"] == pytest.approx(expected[name]["ci"], rel=1e-4)
    for name in ("b", "d", "more_b.chance"):
        assert set(found[name].values()) == {None}


def test_too_few_visited_states_and_no_data_are_not_identified():
    model = small_model()
    counts = sample(model) * np.eye(STATES)[:, :1]
    assert "not identified" in parddc.fit_logit(model, counts).problem
    assert parddc.fit_logit(model, 0 * counts).undetermined == model.parameters


@pytest.mark.parametrize("discount", [0, 0.9, 0.9999])
@pytest.mark.parametrize("weight", [1, 1e6])
def test_a_choice_that_is_never_made_diverges_and_gets_no_intervals(discount, weight):
    model = small_model(discount=discount)
    counts = weight * sample(model) * [1, 1, 0]
    fit = parddc.fit_logit(model, counts)
    assert "diverges in a2:" in fit.problem and np.isnan(fit.se).all()
    assert {entry["ci"] for entry in intervals(model, counts)["quantities"].values()} == {None}


def test_separation_by_mileage_diverges_but_a_rare_choice_does_not():
    model, counts = parddc.rust(), np.zeros((90, 2))
    counts[:40, 0] = counts[40:43, 1] = 5
    assert "diverges" in parddc.fit_logit(model, counts).problem
    counts[:, 0], counts[:, 1] = 1e5, np.isin(np.arange(90), [30, 60, 80])
    fit = parddc.fit_logit(model, counts)
    assert fit.converged and np.isfinite(fit.se).all()


def test_all_three_errors_and_the_delta_method_match_their_definitions():
    model = small_model(outcomes={"chance": ChoiceProbability(1, 0), "welfare": lambda s: s.emax[2]})
    panel = parddc.simulate(model, THETA, units=30, periods=12, seed=1)
    data = as_data(model, panel)
    fit = parddc.fit_logit(model, panel)
    cells = panel["state"].to_numpy(), np.array([model.choice_index(choice) for choice in panel["choice"]])
    scores = slopes(lambda theta: np.log(parddc.solve(model, theta).ccp[cells]), fit.theta).T
    by_unit = scores.reshape(30, 12, 4).sum(axis=1)
    covariances = {
        "hessian": fit.covariance,
        "outer": np.linalg.inv(scores.T @ scores),
        "clustered": fit.covariance @ by_unit.T @ by_unit @ fit.covariance * 30 / 29,
    }

    def chance(theta, factor=1):
        return parddc.solve(model, theta * [1, 1, factor, 1]).ccp[0, 1]

    functions = {
        "b": lambda theta: theta[2],
        "welfare": lambda theta: parddc.solve(model, theta).emax[2],
        "new.chance": lambda theta: chance(theta, 3),
        "new.chance.change": lambda theta: chance(theta, 3) - chance(theta),
    }
    for kind, covariance in covariances.items():
        found = intervals(model, data, {"new": {"scale": {"b": 3}}}, level=0.9, errors=kind)["quantities"]
        for name, function in functions.items():
            slope = slopes(function, fit.theta)
            reach = 1.6448536 * np.sqrt(slope @ covariance @ slope)
            assert found[name]["ci"] == pytest.approx(
                function(fit.theta) + np.array([-reach, reach]), rel=1e-5
            )
    with pytest.raises(InputError, match="Clustered errors need a panel"):
        intervals(model, data.counts, errors="clustered")


def test_an_outcome_that_needs_the_mixture_is_left_out_with_a_note():
    model = small_model(
        outcomes={"spread": lambda s: s.shocks.scales.max(), "chance": ChoiceProbability(1, 0)}
    )
    result = intervals(model, sample(model))
    assert list(result["quantities"]) == [*model.parameters, "chance"] and "'spread'" in result["notes"][0]

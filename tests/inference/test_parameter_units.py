"""The logit fit of a feature with a Parameter depends neither on its units nor on needlessly wide bounds."""

import numpy as np
import pytest
from scipy.optimize import minimize

import parddc
from parddc import Parameter
from parddc.inference.logit.problem import LogitProblem
from parddc.inference.logit.uncertainty.curved import curved_interval
from parddc.outcomes.normalisation import Normalisation
from tests.nonlinear_models import WEAR, cara, choices_at, costly, crra, powers, with_scrap

DOLLARS = 10_000.0


def information_errors(cost, value, visits):
    """The errors of the Parameter and of the outcome, from ordinary models whose feature runs from 0 to 1."""

    def ccp(price, slope, at):
        feature = cost(at)
        return parddc.solve(costly((feature - feature[0]) / (feature[-1] - feature[0])), [price, slope]).ccp

    point = np.array([3, 3, value])
    slopes = np.array([ccp(*(point + step)) - ccp(*(point - step)) for step in 1e-5 * np.eye(3)]) / 2e-5
    covariance = np.linalg.inv(visits * np.einsum("ixd,jxd->ij", slopes / ccp(*point), slopes))
    return covariance[2, 2] ** 0.5, (slopes[:, 4, 1] @ covariance @ slopes[:, 4, 1]) ** 0.5


@pytest.mark.parametrize(
    ("cost", "value", "bounds", "options"),
    [
        (crra, 0.5, (0.1, 10), {"unit": DOLLARS}),
        (crra, 2.0, (0.1, 30), {"unit": DOLLARS}),
        (crra, 3.0, (0.1, 10), {"unit": DOLLARS, "base": 2 * DOLLARS}),
        (crra, 1.001, (-20, 60), {"unit": DOLLARS, "base": None}),
        (powers, 1.3, (0.1, 25), {"unit": 50_000}),
        (powers, 1.3, (0.1, 300), {"unit": 1e-6}),
        (cara, 0.2, (-50, 50), {}),
    ],
)
def test_the_fit_finds_the_truth_with_the_errors_of_the_information_matrix(cost, value, bounds, options):
    model, counts = costly(cost(Parameter("bend", *bounds), **options)), choices_at(cost(value), 5000)
    problem = LogitProblem(model, counts)
    fit = problem.fit()
    error, outcome_error = information_errors(cost, value, 5000)
    assert fit.converged
    assert [fit.theta[-1], fit.se[-1]] == pytest.approx([value, error], rel=1e-4)
    np.testing.assert_allclose(parddc.solve(model, fit.theta).ccp, counts / 5000, atol=1e-6)

    sides = [problem.standardisation.along(fit.theta, step * problem.basis.T) for step in (1e-4, -1e-4)]
    slope = np.subtract(*([parddc.solve(model, theta).ccp[4, 1] for theta in side] for side in sides)) / 2e-4
    assert (slope @ np.linalg.solve(problem.hessian, slope)) ** 0.5 == pytest.approx(outcome_error, rel=1e-3)


def test_the_coefficients_errors_are_in_the_model_s_own_units():
    model = costly(crra(Parameter("bend", 0.1, 10), unit=10))
    counts = choices_at(crra(1.5), 5000)
    fit = parddc.fit_logit(model, counts)
    sides = [[parddc.solve(model, x).ccp.ravel() for x in fit.theta + h * np.eye(3)] for h in (1e-6, -1e-6)]
    slopes = np.subtract(*sides) / 2e-6
    information = 5000**2 * slopes / counts.ravel() @ slopes.T
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(information), rtol=1e-3)


@pytest.mark.parametrize("name", ["slope", "price"])
def test_a_coefficient_s_interval_in_dollars_ends_where_the_likelihood_ratio_test_rejects(name):
    counts = choices_at(crra(1.5), 5000)
    problem = LogitProblem(costly(crra(Parameter("bend", 0.1, 10), DOLLARS)), counts)
    fit, index = problem.fit(), problem.model.parameters.index(name)
    symmetric = (fit.theta[index] + np.array([-1.96, 1.96]) * fit.se[index]).tolist()

    def root_deviance(end):
        def loss(free):
            """From the payoff at the least wear and the curvature, with the coefficient held at the end."""
            first, cost = free[0], crra(free[1], DOLLARS)
            slope = end if name == "slope" else (end - first) / cost[0]
            return -parddc.log_likelihood(costly(cost - cost[0]), counts, [first, slope])

        return np.sqrt(2 * (fit.loglik + minimize(loss, [3, 1.5], method="Nelder-Mead").fun))

    ends = curved_interval(problem, fit.theta, name, symmetric)
    assert [root_deviance(end) for end in ends] == pytest.approx([1.96, 1.96], abs=0.05)
    assert root_deviance(symmetric[1]) < 1.6


def test_an_aversion_to_dollars_is_found_in_a_sliver_of_its_bounds():
    model = costly(cara(Parameter("aversion", 0, 1), DOLLARS))
    fit = parddc.fit_logit(model, choices_at(cara(0.2), 5000))
    expected = [0.2, information_errors(cara, 0.2, 5000)[0]]
    assert [DOLLARS * fit.theta[-1], DOLLARS * fit.se[-1]] == pytest.approx(expected, rel=1e-4)
    # Over most of those bounds the utility is 1 in every state, and yet it is no intercept.
    assert Normalisation(model).matrix.ravel().tolist() == [-1, 0, 0]


def test_a_known_coefficient_does_not_stop_the_fit_where_the_middle_of_the_bounds_is_impossible():
    counts = 2000 * parddc.solve(costly(powers(0.7)), [3, 1]).ccp
    fit = parddc.fit_logit(costly(powers(Parameter("power", 0.1, 100)), known={"slope": 1}), counts)
    assert fit.converged and fit.theta == pytest.approx([3, 1, 0.7], abs=1e-6)


def test_a_known_parameter_may_be_far_from_the_middle_of_its_bounds():
    counts = choices_at(crra(0.5), 2000)
    fit = parddc.fit_logit(costly(crra(Parameter("bend", 0.1, 10), DOLLARS), known={"bend": 0.5}), counts)
    plain = parddc.fit_logit(costly(crra(0.5, DOLLARS)), counts)
    np.testing.assert_allclose([fit.theta[:2], fit.se[:2]], [plain.theta, plain.se], rtol=1e-5)


def test_two_parameters_and_a_terminal_value_have_one_fit_in_any_units():
    counts = 1e5 * parddc.solve(with_scrap(1.3, 1.5, 1), [2, 0.2, 3]).ccp
    near = parddc.fit_logit(with_scrap(Parameter("power", 1, 2), Parameter("bend", 1.1, 2), 1), counts)
    far = parddc.fit_logit(
        with_scrap(Parameter("power", 0.1, 20), Parameter("bend", -5, 20), DOLLARS), counts
    )
    assert far.converged and far.theta[-2:] == pytest.approx([1.5, 1.3], abs=1e-5)
    assert far.se[-2:] == pytest.approx(near.se[-2:], rel=1e-3)


def test_values_that_rounding_hides_stay_in_the_interval_and_are_named():
    counts = choices_at(crra(2.5), 20)
    hidden = parddc.logit_summary(costly(crra(Parameter("bend", 0.1, 10), DOLLARS)), counts).to_dict()
    plain = parddc.logit_summary(costly(crra(Parameter("bend", 0.1, 10))), counts).to_dict()
    low, high = plain["quantities"]["bend"]["ci"]
    assert 4 < high < 10 and hidden["quantities"]["bend"]["ci"] == pytest.approx([low, 10], rel=1e-3)
    assert any("the feature of slope is lost to rounding" in note for note in hidden["notes"])
    assert not any("rounding" in note for note in plain["notes"])


def test_a_parameter_that_only_scales_an_intercept_is_still_called_undetermined():
    fit = parddc.fit_logit(costly([Parameter("size", 1, 2)] * 8), choices_at(WEAR, 100))
    assert {"size", "slope"} <= set(fit.undetermined)

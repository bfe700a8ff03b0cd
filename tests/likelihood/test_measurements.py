"""The likelihood with measurements: its value against NumPy's, and its gradient against differences."""

import numpy as np
import pytest

import parddc
from parddc.likelihood.compiled import new_likelihood
from parddc.likelihood.observations import observations_of
from parddc.likelihood.solver import Solver
from parddc.shocks.logit import LOGIT
from tests.measured_models import numpy_by_unit, truth_of, worker_panel, workers

SHOCKS = {
    "logit": None,
    "gumbels": parddc.Mixture([0.4, 0.6], [[0.3], [-0.5]], [0.7, 1.3]),
    "logits": parddc.LogitMixture([0.4, 0.6], [[0.3, 0.0], [-0.5, 0.2]], [0.7, 1.3]),
}
POWER = parddc.Parameter("power", 0.2, 2)
PAY = {
    "the wage": None,
    "no wage": lambda wage, s: s.exper,
    "the mean": lambda wage, s: 1 - wage.mean(s) / 3,
    "the expected wage": lambda wage, s: np.exp(wage.mean(s) + wage.sd**2 / 2),
    "a taxed wage": lambda wage, s: -np.exp(-wage.mean(s)) * 0.7 + 0.1 * s.exper,
    "a power": lambda wage, s: np.exp(wage.mean(s)) ** POWER + POWER * s.exper * wage.mean(s),
}


def laid_out(model, panel, **keys):
    return observations_of(model, parddc.read_data(model, panel, **keys).observed)


@pytest.mark.parametrize("shocks", SHOCKS)
@pytest.mark.parametrize(("types", "horizon"), [(1, None), (1, 5), (2, None), (3, 5)])
def test_the_likelihood_is_that_of_every_row_mixed_over_types(types, horizon, shocks):
    model = workers(types, horizon, tested=True)
    panel, theta = worker_panel(model, 60).sample(frac=1, random_state=0), truth_of(model)
    weights = np.arange(60) % 3 / 2
    data = parddc.read_data(model, panel.assign(weight=weights[panel.id]), weight="weight")
    expected = weights @ numpy_by_unit(model, panel, theta, SHOCKS[shocks])
    assert parddc.log_likelihood(model, data, theta, SHOCKS[shocks]) == pytest.approx(expected, rel=1e-10)


def test_units_with_the_same_choices_keep_their_own_wages_and_their_own_likelihood():
    model = workers()
    panel, theta = worker_panel(model, 200, periods=2), truth_of(model)
    typed, expected = laid_out(model, panel).typed, numpy_by_unit(model, panel, theta)
    mixing = typed.likelihood(LOGIT, 1, True).mixing
    assert len(mixing.forward.starts) - 1 <= 20 < len(mixing.shared) < 200
    assert parddc.log_likelihood(model, panel, theta) == pytest.approx(expected.sum(), rel=1e-10)
    solution = parddc.solve(model, theta)
    np.testing.assert_allclose(typed.by_unit(solution.ccp, solution.theta), expected, rtol=1e-10)


@pytest.mark.parametrize("pay", PAY)
@pytest.mark.parametrize(
    ("types", "horizon", "shocks"), [(1, None, "gumbels"), (2, 5, "logits"), (3, None, "logit")]
)
def test_the_gradient_is_the_slope_of_numpy_s_likelihood(types, horizon, shocks, pay):
    model = workers(types, horizon, PAY[pay], tested=True)
    panel, theta, shocks = worker_panel(model, 40), model.theta_vector(truth_of(model)), SHOCKS[shocks]
    found = Solver(model, laid_out(model, panel), prune=True).gradient(theta, shocks)

    def height(point):
        return numpy_by_unit(model, panel, dict(zip(model.parameters, point, strict=True)), shocks).sum()

    assert found.loglik == pytest.approx(height(theta), rel=1e-9)
    steps = 1e-5 * np.random.default_rng(0).normal(size=(2, len(theta)))
    slopes = [(height(theta + step) - height(theta - step)) / 2 for step in steps]
    np.testing.assert_allclose(steps @ found.theta, slopes, rtol=1e-6)


@pytest.mark.parametrize("types", [1, 2])
def test_a_solver_with_held_parameters_agrees_with_the_whole_one(types):
    model = workers(types, tested=True)
    observations, values = laid_out(model, worker_panel(model, 40)), truth_of(model)
    whole = Solver(model, observations).gradient(values)
    held = {name: values[name] for name in ("money", "w", "test_sd")}
    free = [name not in held for name in model.parameters]
    problem = observations.quickest(LOGIT, 1, held)
    problem.theta[:] = model.theta_vector(values)[free]
    assert problem.evaluate(True) == pytest.approx(whole.loglik, rel=1e-12)
    np.testing.assert_allclose(problem.d_theta, whole.theta[free], rtol=1e-8)


def test_the_mixtures_of_groups_of_histories_add_up_to_the_whole():
    model = workers(horizon=5, shares_by=["exper"])
    typed, theta = laid_out(model, worker_panel(model, 40)).typed, model.theta_vector(truth_of(model))

    def results(histories):
        problem = new_likelihood(model, typed.counts, LOGIT, 1)
        typed.attach(problem, problem.places, {}, histories)
        problem.theta[:], problem.cells.counts[:] = theta, 0  # the counts of other groups
        return np.array([problem.evaluate(True), *problem.d_theta])

    groups = (np.flatnonzero(typed.first_cells % 3 == rest) for rest in range(3))
    np.testing.assert_allclose(sum(map(results, groups)), results(None), rtol=1e-9, atol=1e-10)


def test_a_likelihood_that_goes_by_groups_keeps_its_measurement(monkeypatch):
    monkeypatch.setattr("parddc.likelihood.connected_components.LEAST_SIZE", 0)
    monkeypatch.setattr("parddc.likelihood.connected_components.GROUP_SIZE", 4)
    size = parddc.Measurement("size", 1, lambda state: {"slope": state.state})
    features = np.random.default_rng(0).normal(size=(40, 2, 1))
    model = parddc.Model([np.eye(40)] * 2, features, 0, measurements=size)
    panel = (
        worker_panel(workers(1), 40, 1)[["id", "test"]].set_axis(["state", "size"], axis=1).assign(choice=1)
    )
    observations, theta = laid_out(model, panel, first_choice=0), [0.5, 0.3, 4.0]
    problem, whole = observations.quickest(LOGIT, 1, {}), Solver(model, observations).gradient(theta)
    problem.theta[:] = theta
    assert problem.by_groups and problem.evaluate(True) == pytest.approx(whole.loglik)
    np.testing.assert_allclose(problem.d_theta, whole.theta)


def test_a_feature_may_exist_only_where_the_mean_is_large():
    model = workers(1, pay=lambda wage, state: np.log(wage.mean(state) - 5000))
    theta = {"leisure": 9, "money": 1, "w": 20_000, "w_exper": 900, "log_wage_sd": 3000}
    known = workers(1, pay=lambda _, state: np.log(15_000 + 900 * state.exper))
    np.testing.assert_allclose(parddc.solve(model, theta).ccp, parddc.solve(known, theta).ccp)


def test_a_standard_deviation_of_zero_is_refused():
    model = workers(1)
    with pytest.raises(parddc.InputError, match="log_wage_sd must be positive"):
        parddc.log_likelihood(model, worker_panel(model, 10), truth_of(model) | {"log_wage_sd": 0})

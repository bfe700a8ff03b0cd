"""The likelihood in nonlinear parameters, against models built from numbers and finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import parddc
from parddc.likelihood.compiled import new_likelihood, plan_of
from parddc.likelihood.connected_components import divide_by_connected_components
from parddc.likelihood.nonlinear.expressions import new_program, run, run_back
from parddc.likelihood.solver import Solver
from parddc.model.symbolic.tape import Tape
from parddc.shocks.logit import LOGIT
from tests.nonlinear_models import COEFFICIENTS, VALUES, estimated, machine

SHOCKS = {
    "logit": None,
    "gumbel": parddc.Mixture([0.6, 0.4], [[0.3, -0.2], [-0.5, 0.8]], [0.7, 1.3]),
    "logits": parddc.LogitMixture([0.6, 0.4], [[0, 0.3, -0.2], [0.1, -0.5, 0.8]], [0.7, 1.3]),
}
HORIZONS = {"endless": {}, "finite": {"horizon": 4}, "by period": {"horizon": 4, "timed": True}}


def some_counts(model, share=0.4):
    random = np.random.default_rng(1)
    return random.integers(1, 5, model.shape) * (random.random(model.shape) < share) * model.available


def assert_exact_gradient(model, counts, theta, shocks=None, **options):
    solver, theta = Solver(model, counts, prune=True), model.theta_vector(theta)
    found = solver.gradient(theta, shocks, **options).theta
    sides = [
        [solver.gradient(x, shocks, **options).loglik for x in theta + h * np.eye(len(theta))]
        for h in (1e-6, -1e-6)
    ]
    np.testing.assert_allclose(found, np.subtract(*sides) / 2e-6, rtol=2e-6, atol=2e-5)


@pytest.mark.parametrize("names", [["beta"], ["wear"], ["beta", "power", "wear"]], ids="-".join)
@pytest.mark.parametrize("horizon", HORIZONS)
@pytest.mark.parametrize("shocks", SHOCKS)
def test_the_likelihood_is_that_of_the_model_built_from_numbers_and_its_gradient_is_exact(
    names, horizon, shocks
):
    (model, theta), plain = estimated(names, **HORIZONS[horizon]), machine(**VALUES, **HORIZONS[horizon])
    counts, shocks = some_counts(model), SHOCKS[shocks]
    expected = parddc.log_likelihood(plain, counts, COEFFICIENTS, shocks)
    assert parddc.log_likelihood(model, counts, theta, shocks) == pytest.approx(expected, rel=1e-10)
    np.testing.assert_allclose(
        parddc.solve(model, theta, shocks).emax, parddc.solve(plain, COEFFICIENTS, shocks).emax
    )
    assert_exact_gradient(model, counts, theta, shocks)


def test_held_parameters_keep_their_values_and_the_others_their_derivatives():
    model, theta = estimated(horizon=3)
    counts, held = some_counts(model), {"price": 2.0, "scrap": 0.5, "power": 1.4}
    problem = new_likelihood(model, counts.astype(float), LOGIT, 0, held)
    free = [name not in held for name in model.parameters]
    problem.theta[:] = model.theta_vector(theta)[free]
    whole = Solver(model, counts).gradient(theta)
    assert problem.evaluate(True) == pytest.approx(whole.loglik)
    np.testing.assert_allclose(problem.d_theta, whole.theta[free])


def structured(kind):
    random = np.random.default_rng(0)
    if kind == "grid":
        factors = [random.dirichlet(np.ones(6), 6) for _ in range(4)]
        return [np.kron(np.kron(factors[0], factors[1]), own) for own in factors[2:]]
    size, share = {
        "dense": (40, 1),
        "large dense": (140, 1),
        "sparse LU": (40, 0.04),
        "iterative": (900, 0.004),
    }[kind]
    matrices = random.random((2, size, size)) * (random.random((2, size, size)) < share) + np.eye(size)
    return [sparse.csr_array(matrix / matrix.sum(axis=1, keepdims=True)) for matrix in matrices]


@pytest.mark.parametrize("kind", ["dense", "large dense", "sparse LU", "iterative", "grid"])
def test_every_linear_solver_follows_the_discount(kind):
    transitions = structured(kind)
    features = np.random.default_rng(2).normal(size=(transitions[0].shape[0], 2, 2))
    model = parddc.Model(transitions, features, parddc.Parameter("beta", 0, 1))
    assert plan_of(model).variables if kind == "grid" else plan_of(model).method in kind
    counts = some_counts(model, 0.1)
    for beta in (0.0, 0.97):
        expected = parddc.log_likelihood(model.replace(discount=beta), counts, [1, -1])
        assert parddc.log_likelihood(model, counts, [1, -1, beta]) == pytest.approx(expected, rel=1e-9)
    assert_exact_gradient(model, counts, [1, -1, 0.9])


@pytest.mark.parametrize("horizon", [None, 5])
def test_sampled_transitions_and_an_estimated_discount_are_both_followed(horizon):
    plain = parddc.rust(states=8, discount=0.8).replace(horizon=horizon, outcomes=None)
    panel = parddc.simulate(plain, [2.0, -0.4], units=200, periods=5)
    plain = parddc.estimate_transitions(plain, panel, estimate="increments", reset=[1], sample=True)
    model, counts = plain.replace(discount=parddc.Parameter("beta", 0, 0.99)), some_counts(plain)
    chances = {"transition_probabilities": plain.transition_prior.mean()[::-1]}
    solver = Solver(model, counts)
    solver.gradient([2, -0.4, 0.3])
    expected = Solver(plain, counts).gradient([2, -0.4], **chances).loglik
    assert solver.gradient([2, -0.4, 0.8], **chances).loglik == pytest.approx(expected, rel=1e-10)
    assert_exact_gradient(model, counts, [2, -0.4, 0.8], **chances)


def test_groups_of_states_follow_the_discount(monkeypatch):
    monkeypatch.setattr("parddc.likelihood.connected_components.LEAST_SIZE", 0)
    monkeypatch.setattr("parddc.likelihood.connected_components.GROUP_SIZE", 20)
    one = parddc.rust(states=4)
    features = np.vstack([one.features * [1, scale] for scale in range(1, 11)])
    transitions = [sparse.block_diag([g] * 10, format="csr") for g in one.transitions]
    model = parddc.Model(transitions, features, parddc.Parameter("beta", 0, 1), horizon=3)
    counts = some_counts(model).astype(float)
    problem = new_likelihood(model, counts, LOGIT, 0)
    divide_by_connected_components(problem, model, counts, LOGIT, {})
    problem.theta[:] = 1, -0.1, 0.9
    whole = Solver(model, counts).gradient([1, -0.1, 0.9])
    assert problem.by_groups and problem.evaluate(True) == pytest.approx(whole.loglik)
    np.testing.assert_allclose(problem.d_theta, whole.theta)


# Each keeps positive numbers positive and of a moderate size.
STEPS = [
    lambda a, b: a + b,
    lambda a, b: a * b / (1 + a),
    lambda a, b: (1 + a) ** (b / (1 + b)),
    lambda a, b: np.exp(-a) + 2 ** (-b),
    lambda a, b: np.log(1 + a) + np.sqrt(b),
    lambda a, b: (a - b) ** 2 / (1 + a * b) + 0.5 + 0 * a,
]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.sampled_from(STEPS), st.integers(0, 20), st.integers(0, 20)), max_size=6))
def test_compiled_expressions_equal_python_s_with_complex_step_derivatives(steps):
    def result(a, b):
        values = [a, b, 0.7]
        for step, i, j in steps:
            values.append(step(values[i % len(values)], values[j % len(values)]))
        return values[-1] + a * b

    expression = result(parddc.Parameter("a", 0, 1), parddc.Parameter("b", 0, 2))
    tape, nodes = Tape.of([expression])
    program = new_program(tape)
    program.values[:2], program.slopes[nodes[expression]] = (0.4, 1.3), 1
    run(program)
    run_back(program)
    assert program.values[nodes[expression]] == pytest.approx(result(0.4, 1.3), rel=1e-12)
    assert tape([[0.4, 1.3]])[nodes[expression], 0] == pytest.approx(result(0.4, 1.3), rel=1e-12)
    slopes = result(0.4 + 1e-20j, 1.3).imag, result(0.4, 1.3 + 1e-20j).imag
    np.testing.assert_allclose(program.slopes[:2], np.multiply(slopes, 1e20), rtol=1e-9, atol=1e-12)

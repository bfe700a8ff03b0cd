import numpy as np
import pytest

import parddc
from benchmarks.baselines.dense_numpy import DenseNumpy
from parddc import InputError, SolveError
from parddc.likelihood import compiled
from parddc.likelihood.solver import Solver
from parddc.model.parameters.draws import Draws
from parddc.shocks.logit import LOGIT
from tests.random_models import (
    STRUCTURES,
    numpy_solution,
    parts,
    random_counts,
    random_model,
    random_shocks,
    with_unknown_increments,
)
from tests.small_models import random_draws

NARROW = np.exp(-9)
every_structure = pytest.mark.parametrize("structure", STRUCTURES)
# Choices, components, the narrowest scale and the discount
every_regime = pytest.mark.parametrize(
    ("choices", "m", "narrowest", "discount"),
    [
        (2, 0, None, 0.9),
        (4, 0, None, 0.9999),
        (2, 1, None, 0),
        (3, 2, None, 0.95),
        (10, 10, None, 0.99),
        (2, 3, NARROW, 0.9999),
        (4, 2, NARROW, 0.9999),
    ],
)


def case(model, m, narrowest=None, seed=1):
    rng = np.random.default_rng(seed)
    return random_counts(rng, model), rng.normal(0, 0.3, 3), random_shocks(rng, model, m, narrowest)


def assert_solved(model, counts, theta, shocks):
    solution, (emax, ccp) = parddc.solve(model, theta, shocks), numpy_solution(model, theta, shocks)
    assert solution.emax == pytest.approx(emax, rel=1e-9, abs=1e-9)
    assert solution.ccp == pytest.approx(ccp, abs=1e-7)
    assert not solution.ccp[~model.available].any()
    expected = counts[counts > 0] @ np.log(ccp[counts > 0])
    assert parddc.log_likelihood(model, counts, theta, shocks) == pytest.approx(expected, rel=1e-8)


def assert_gradient_is_the_slope(model, counts, theta, shocks, units=1, **more):
    """Five-point differences in each of theta, and along a random direction in each part of the mixture."""
    solver, rng = Solver(model, counts), np.random.default_rng(2)
    gradient = solver.gradient(theta, shocks, **more)
    point = [theta, *(parts(shocks) or ())]
    directions = [(0, row) for row in np.eye(len(theta)) * units]
    if shocks is not None:
        weights = rng.normal(size=len(shocks.weights))
        directions += [(1, weights - weights.mean()), (2, rng.normal(size=shocks.locations.shape))]
        directions += [(3, row) for row in np.diag(shocks.scales)]
    step = 1e-4 if shocks is None else min(1e-4, 1e-2 * shocks.scales.min())
    for part, direction in directions:
        values = []
        for distance in step * np.array([-2, -1, 1, 2]):
            moved, *mixture = (x + distance * direction if i == part else x for i, x in enumerate(point))
            values.append(
                solver.gradient(moved, parddc.Mixture(*mixture) if mixture else None, **more).loglik
            )
        slope = np.dot(values, [1, -8, 8, -1]) / (12 * step)
        rounding = 1e-13 * abs(gradient.loglik) / step
        assert np.sum(gradient[1 + part] * direction) == pytest.approx(slope, rel=1e-5, abs=rounding), part


@every_structure
def test_the_linear_solver_is_chosen_from_the_structure(structure):
    plan = compiled.plan_of(random_model(structure))
    assert (plan.method, plan.variables) == (structure.partition(",")[0], 3 * ("variable" in structure))


@every_structure
@every_regime
def test_every_linear_solver_agrees_with_dense_numpy(structure, choices, m, narrowest, discount):
    model = random_model(structure, 0, choices, discount)
    counts, theta, shocks = case(model, m, narrowest)
    assert_solved(model, counts, theta, shocks)
    found = Solver(model, counts).gradient(theta, shocks)
    for i, expected in enumerate(DenseNumpy(model, counts)(theta, parts(shocks))):
        # Weights sum to one, so only differences of their derivatives mean anything.
        part, expected = (
            (found[i], expected)
            if i != 2
            else (np.diff(found[i], append=found[i][0]), np.diff(expected, append=expected[0]))
        )
        assert part == pytest.approx(expected, rel=1e-6, abs=1e-6 * np.abs(expected).max() + 1e-7)


@every_structure
@every_regime
def test_gradients_match_finite_differences(structure, choices, m, narrowest, discount):
    model = random_model(structure, 1, choices, discount)
    assert_gradient_is_the_slope(model, *case(model, m, narrowest))


@pytest.mark.parametrize("state", [0, 44, 89])
def test_the_gradient_holds_at_a_state_on_the_edge_of_a_narrow_component(state):
    """Elsewhere a narrow component's probabilities are 0 or 1, and contribute no slope."""
    model, theta = parddc.rust(discount=0.9999), np.array([5.0727, -0.002293])
    counts, location = 10 * parddc.solve(model, theta).ccp, 3.0
    for _ in range(60):
        shocks = parddc.Mixture([0.05, 0.95], [[location], [0]], [NARROW, 1.5])
        later = [(g @ parddc.solve(model, theta, shocks).emax)[state] for g in model.transitions]
        location = model.features[state, 0] @ theta + model.discount * (later[0] - later[1])
    assert abs(Solver(model, counts).gradient(theta, shocks).locations[0, 0]) > 10
    assert_solved(model, counts, theta, shocks)
    assert_gradient_is_the_slope(model, counts, theta, shocks, units=[1, 1e-3])


@pytest.mark.parametrize("structure", ["sparse LU", "dense", "dense, by variable"])
@pytest.mark.parametrize(("m", "narrowest"), [(0, None), (2, None), (3, NARROW)])
@pytest.mark.parametrize(
    ("horizon", "varying", "terminal", "discount"),
    [(1, False, "features", 0.9), (4, False, None, 1), (3, True, "values", 0.95), (5, True, "features", 1)],
)
def test_backward_induction_and_its_gradient(structure, m, narrowest, horizon, varying, terminal, discount):
    model = random_model(structure, 2, 3, discount, horizon, varying, terminal)
    counts, theta, shocks = case(model, m, narrowest)
    assert_solved(model, counts, theta, shocks)
    assert_gradient_is_the_slope(model, counts, theta, shocks, terminal_scale=1.7)


def test_the_first_period_of_a_long_horizon_is_the_infinite_one():
    model = random_model("sparse LU", discount=0.8)
    _, theta, shocks = case(model, 2)
    finite, infinite = (parddc.solve(each, theta, shocks) for each in (model.replace(horizon=150), model))
    assert finite.emax[0] == pytest.approx(infinite.emax, abs=1e-9)
    assert finite.ccp[0] == pytest.approx(infinite.ccp, abs=1e-10)


@every_structure
@pytest.mark.parametrize("horizon", [None, 3])
def test_sampled_transitions_act_as_the_same_known_ones_would(structure, horizon):
    model = with_unknown_increments(random_model(structure, 3, horizon=horizon))
    counts, theta, shocks = case(model, 2)
    assert_solved(model, counts, theta, shocks)
    solver = Solver(model, counts)
    for chances in np.array([[0.7, 0.1, 0.15, 0.05], [0, 0, 0, 1]]):
        known = model.replace(transitions=model.transition_prior.fill(model.transitions, chances))
        draws = Draws.of(theta, shocks, 3)._replace(transition_probabilities=chances[None])
        assert solver.solve_many(draws).ccp[0] == pytest.approx(numpy_solution(known, theta, shocks)[1])
        assert_gradient_is_the_slope(model, counts, theta, shocks, transition_probabilities=chances)
    mean = parddc.log_likelihood(model, counts, theta, shocks)
    assert solver.gradient(theta, shocks).loglik == pytest.approx(mean)


@pytest.mark.parametrize(
    "transitions",
    [
        np.ones((2, 1, 1)),
        np.tile(np.eye(9), (2, 1, 1)),
        np.array([np.roll(np.eye(50), 1, axis=1), np.roll(np.eye(50), -7, axis=1)]),
        np.array([np.eye(20)[np.minimum(np.arange(20) + 1, 19)], np.eye(20)[np.zeros(20, int)]]),
        np.tile(np.kron(np.eye(2), np.full((70, 70), 1 / 70)), (2, 1, 1)),
        np.array([0.999 * np.roll(np.eye(140), k, axis=1) + 0.001 / 140 for k in (1, 2)]),
    ],
    ids=["one state", "no moves", "cycles", "absorbing", "two dense types", "dense but slow to mix"],
)
@pytest.mark.parametrize("discount", [0.5, 0.9999])
def test_chains_that_do_not_mix_are_solved_too(transitions, discount):
    features = np.random.default_rng(0).normal(size=(transitions.shape[1], 2, 3))
    model = parddc.Model(transitions, features, discount)
    counts, theta, shocks = case(model, 2, seed=4)
    assert_solved(model, counts + 1, theta, shocks)
    assert_gradient_is_the_slope(model, counts + 1, theta, shocks)


@every_structure
def test_neither_the_warm_start_nor_a_failure_before_changes_the_answer(structure):
    model = random_model(structure, discount=0.9999)
    counts, theta, shocks = case(model, 2)
    solver = Solver(model, counts)
    first = solver.gradient(theta, shocks)
    solver.gradient(-300 * theta, case(model, 5, NARROW)[2])
    warm = solver.gradient(theta, shocks)
    with pytest.raises(SolveError):
        solver.gradient(np.full(3, 1e308))
    for again in (warm, solver.gradient(theta, shocks)):
        for part, expected in zip(again, first, strict=True):
            assert part == pytest.approx(expected, rel=1e-7)


@every_structure
def test_a_draw_has_the_same_bits_wherever_it_is_in_a_batch(structure):
    model = with_unknown_increments(random_model(structure))
    solver, draws = Solver(model, case(model, 0)[0]), random_draws(model, 5)
    forwards, backwards = solver.solve_many(draws), solver.solve_many(draws.take(np.arange(5)[::-1]))
    assert forwards.solved.all()
    for one, other in zip(forwards, backwards, strict=True):
        assert one.tobytes() == other[::-1].tobytes()


@every_structure
@pytest.mark.parametrize("size", [1e2, 1e4, 1e8])
@pytest.mark.parametrize("m", [0, 2])
def test_extreme_payoffs_with_a_patient_agent_still_solve_the_bellman_equation(structure, size, m):
    model = random_model(structure, discount=0.9999)
    _, theta, shocks = case(model, m, NARROW)
    solution = parddc.solve(model, size * theta, shocks)
    assert solution.ccp.sum(axis=1) == pytest.approx(1, abs=1e-12) and solution.ccp.min() >= 0
    last = model.replace(horizon=1, terminal=solution.emax)
    assert solution.emax == pytest.approx(numpy_solution(last, size * theta, shocks)[0][0], rel=1e-12)


def test_reaching_the_iteration_cap_is_an_error_or_a_marked_row(monkeypatch):
    monkeypatch.setattr(compiled, "MOST_NEWTON_STEPS", 2)
    model, theta = parddc.rust(), np.array([5.0727, -0.002293])
    counts = np.ones(model.shape)
    for call in (parddc.solve, lambda *_: parddc.log_likelihood(model, counts, theta)):
        with pytest.raises(SolveError, match="could not be solved"):
            call(model, theta)
    with pytest.raises(SolveError, match="could not be solved"):
        Solver(model, counts).gradient(theta)
    # Without payoffs all states are alike, and one step is enough.
    solutions = Solver(model, counts).solve_many(Draws.of(np.array([theta, [0, 0]]), None, 2))
    assert solutions.solved.tolist() == [False, True]
    assert all(np.isnan(part[0]).all() and np.isfinite(part[1]).all() for part in solutions[:3])


def test_an_impossible_observation_gives_minus_infinity_and_no_gradient():
    model, shocks = parddc.rust(), parddc.Mixture([1], [[-5]], [NARROW])
    counts = np.ones(model.shape)
    gradient = Solver(model, counts).gradient([5, -0.001], shocks)
    assert gradient.loglik == -np.inf and all(np.isnan(part).all() for part in gradient[1:])
    assert (
        parddc.log_likelihood(model, counts * [1, 0] * (np.arange(90) < 5)[:, None], [5, -0.001], shocks) == 0
    )


@pytest.mark.parametrize(("horizon", "terminal"), [(None, None), (3, "features")])
def test_a_parameter_held_fixed_only_leaves_the_gradient(horizon, terminal):
    model = random_model("sparse LU", horizon=horizon, terminal=terminal)
    counts, theta, _ = case(model, 0)
    problem = compiled.new_likelihood(model, counts, LOGIT, 0, fixed={"theta1": theta[1]})
    problem.theta[:] = theta[[0, 2]]
    whole = Solver(model, counts).gradient(theta)
    assert compiled.evaluate(problem, True) == pytest.approx(whole.loglik)
    assert problem.d_theta == pytest.approx(whole.theta[[0, 2]])


@pytest.mark.parametrize(
    ("theta", "shocks", "message"),
    [
        ([1], None, "2 finite numbers"),
        ([1, np.nan], None, "2 finite numbers"),
        ([1, 0], "logit", "must be a parddc.Mixture"),
        ([1, 0], parddc.Mixture([1], [[0, 0]], [1]), "2 locations a component"),
    ],
)
def test_parameters_that_do_not_fit_the_model_are_refused(theta, shocks, message):
    with pytest.raises(InputError, match=message):
        parddc.solve(parddc.rust(), theta, shocks)

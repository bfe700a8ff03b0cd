"""Each way of solving with M, and each hand-over between them, against NumPy on the matrix itself."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from parddc.jit.structs import zeros
from parddc.linear.matrices.independence import variables_of
from parddc.linear.plan import Plan
from parddc.outcomes.markov.policy import solve_policies


def stochastic(weights):
    return weights / weights.sum(axis=-1, keepdims=True)


def assert_inverts(transitions, discount, reference, used=None, error=1e-9):
    """Solve both ways for a random policy, and return the plan and its system."""
    rng, (choices, n, _) = np.random.default_rng(0), transitions.shape
    used = np.ones((n, choices), bool) if used is None else used
    plan = Plan([sparse.csr_array(g) for g in transitions], used, discount, reference=reference)
    ccp, system = stochastic(rng.random((n, choices)) * used), plan.system()
    matrix = np.eye(n) - discount * np.einsum("xd,dxy->xy", ccp, transitions)
    if reference >= 0:
        matrix[:, reference] = 1
    width = system.transitions.width
    for transposed in (True, False):
        sides = rng.normal(size=(1, 2, n))
        expected = np.linalg.solve(matrix.T if transposed else matrix, sides[0].T).T
        room = zeros(choices * width), zeros(width)
        solve_policies(system, ccp[None], np.empty((1, 0)), sides, transposed, *room)
        assert np.abs(sides[0] - expected).max() < error * np.abs(expected).max()
    return plan, system


@pytest.mark.parametrize("with_reference", [False, True])
@pytest.mark.parametrize("stays", [False, True])
@pytest.mark.parametrize("hubs", [0, 1, 2, 7, 8])
def test_one_sweep_solves_chains_with_up_to_seven_hubs(hubs, stays, with_reference):
    rng, n = np.random.default_rng(hubs), 90
    weights = np.triu(rng.random((2, n, n)) * (rng.random((2, n, n)) < 0.03), 1)
    weights += np.eye(n, k=1) + stays * np.eye(n)
    weights[:, :, :hubs] += rng.random((2, n, hubs)) * ~np.eye(n, hubs, dtype=bool)
    weights[:, -1, -1] = stays or not hubs
    order = rng.permutation(n)
    reference = int(np.argsort(order)[0]) if with_reference else -1
    plan, _ = assert_inverts(stochastic(weights)[:, order][:, :, order], 0.999, reference)
    assert plan.method == ("acyclic" if hubs < 8 else "sparse LU")


@given(st.integers(1, 150), st.integers(1, 40), st.booleans(), st.integers(0, 2**32 - 1))
def test_any_pattern_is_solved(n, successors, with_reference, seed):
    rng = np.random.default_rng(seed)
    weights = np.zeros((2, n, n))
    np.put_along_axis(weights, rng.integers(n, size=(2, n, successors)), rng.random((2, n, successors)), 2)
    assert_inverts(stochastic(weights), 0.99, int(rng.integers(n)) if with_reference else -1)


def walk(rng, size):
    return stochastic(np.triu(np.tril(rng.random((size, size)) + 0.5, 1), -1))


def grid(rng, sizes, moved):
    """Two choices, which differ in how they move the variables `moved`."""
    shared = [walk(rng, size) for size in sizes]
    parts = [[walk(rng, len(g)) if i in moved else g for i, g in enumerate(shared)] for _ in range(2)]
    return np.array([reduce(np.kron, each) for each in parts])


@pytest.mark.parametrize("reference", [-1, 0, 100])
@pytest.mark.parametrize(
    ("sizes", "moved"),
    [((5, 7, 3, 5), ()), ((8, 8, 8), (0,)), ((6, 9, 7), (1,)), ((3, 4, 5, 6), (0, 1, 2, 3))],
)
def test_independent_variables_are_found_and_need_no_matrix(sizes, moved, reference):
    rng = np.random.default_rng(0)
    transitions = grid(rng, sizes, moved)
    used = np.c_[rng.random(np.prod(sizes)) < 0.7, np.ones(np.prod(sizes), bool)]
    plan, system = assert_inverts(transitions * used.T[..., None], 0.9, reference, used)
    assert plan.variables == len(sizes) and not system.solve.args[0].failed


@pytest.mark.parametrize("size", [1e-3, 1e-10])
def test_one_row_that_departs_from_the_product_is_not_overlooked(size):
    transitions = grid(np.random.default_rng(0), (6, 9, 7), (0,))
    transitions[1, 0, :2] += [size, -size]
    assert len(variables_of([sparse.csr_array(g) for g in transitions], np.ones((378, 2), bool))) == 1
    assert assert_inverts(transitions, 0.9, 0)[0].variables == 1


def test_a_grid_that_drifts_is_handed_over_to_gauss_seidel():
    rng = np.random.default_rng(0)
    market = np.kron(walk(rng, 4), walk(rng, 4))
    transitions = np.array([np.kron(np.roll(np.eye(101), step, axis=1), market) for step in (1, 2)])
    plan, system = assert_inverts(transitions, 0.9999, 0)
    assert plan.method == "iterative" and system.solve.args[0].failed


@pytest.mark.parametrize(("mixing", "handed_over"), [(0.9, False), (0.001, True)])
def test_a_dense_chain_is_factored_only_if_it_mixes_slowly(mixing, handed_over):
    noise = stochastic(np.random.default_rng(0).random((2, 151, 151)))
    transitions = (1 - mixing) * np.roll(np.eye(151), 1, axis=1) + mixing * noise
    plan, system = assert_inverts(transitions, 0.9999, 3, error=1e-11)
    assert plan.method == "dense" and system.solve.args[0].failed == handed_over


@pytest.mark.parametrize("reference", [-1, 0, 77])
@pytest.mark.parametrize("distinct", [1, 4, 15])
def test_few_distinct_rows_are_solved_among_themselves(distinct, reference):
    rng, n = np.random.default_rng(distinct), 130
    rows = stochastic(rng.random((distinct, n)) * (rng.random((distinct, n)) < 0.7))
    used = (rng.random((n, 3)) < 0.8) | (np.arange(3) == 1)
    plan, _ = assert_inverts(rows[rng.integers(distinct, size=(3, n))], 0.9999, reference, used, error=1e-8)
    assert plan.method == "low rank"

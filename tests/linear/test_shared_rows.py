"""Transitions whose rows are stored once, against products with the matrices themselves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from parddc.jit.lanes import WIDTH, padded
from parddc.jit.structs import zeros
from parddc.linear.matrices import kronecker
from parddc.linear.matrices.equal_rows import equal_rows
from parddc.linear.matrices.shared_rows import SharedRows, expect_entries, expect_runs
from tests.random_models import random_model


def assert_multiplies(rng, matrices, share=0.7):
    """Both ways, for some states and choices. Return the shared rows and their transitions."""
    choices, n, _ = matrices.shape
    rows = SharedRows([[sparse.csr_array(g) for g in matrices]], matrices.any(axis=2).T, None)
    states = np.flatnonzero(rng.random(n) < share)
    available = (rng.random((choices, len(states))) < 0.9) & matrices.any(axis=2)[:, states]
    g, (sources,), ((_, sums),) = rows.lookahead([states], [available])
    taken, first = matrices[:, states] * available[..., None], padded(n) + WIDTH

    ahead = zeros(first + padded(sums))
    ahead[:n] = rng.normal(size=n)
    g.expect(0, ahead[: padded(n)], ahead[first:])
    assert ahead[sources] == pytest.approx(taken @ ahead[:n], abs=1e-13)

    flows, ahead[:] = rng.normal(size=sources.shape), 0
    np.add.at(ahead, sources, flows)
    g.spread(0, ahead[first:], ahead[: padded(n)])
    assert ahead[:n] == pytest.approx(np.einsum("dx,dxy->y", flows, taken), abs=1e-12)
    return rows, g


@given(st.integers(1, 70), st.sampled_from([1, 2, 5, 70]), st.integers(0, 2**32 - 1))
def test_each_distinct_row_is_kept_once_and_products_are_unchanged(n, longest, seed):
    rng = np.random.default_rng(seed)
    pool = np.zeros((n, n))
    for row in pool:
        targets = (rng.integers(n) + rng.integers(2 * longest, size=rng.integers(longest) + 1)) % n
        np.add.at(row, targets, rng.random(len(targets)))
    matrices = (pool / pool.sum(axis=1, keepdims=True))[rng.integers(n, size=(3, n))]
    rows, _ = assert_multiplies(rng, matrices)
    assert rows.matrix.shape[0] == len(np.unique(matrices.reshape(-1, n), axis=0))


def test_a_block_that_repeats_takes_no_more_weights_than_one():
    rng = np.random.default_rng(0)
    block = rng.dirichlet(np.ones(21), 21)
    sizes = []
    for copies in (1, 3):
        matrices = np.array([np.kron(np.eye(copies), each) for each in (block, block[[0] * 21])])
        sizes.append(len(assert_multiplies(rng, matrices, 0.3)[1].weights))
    assert sizes[0] == sizes[1] < 2 * block.size


@pytest.mark.parametrize(
    ("structure", "form"),
    [("sparse LU", expect_entries), ("dense", expect_runs), ("dense, by variable", kronecker.expect)],
)
def test_the_form_is_chosen_from_the_structure(structure, form):
    matrices = np.array([g.toarray() for g in random_model(structure).transitions])
    assert assert_multiplies(np.random.default_rng(0), matrices)[1].expect.func is form


@given(st.integers(0, 60), st.integers(1, 5), st.integers(0, 2**32 - 1))
def test_rows_are_of_one_kind_only_if_they_are_equal(n, columns, seed):
    table = np.random.default_rng(seed).choice([0.0, -0.0, 1.0, -1.0, 1 + 2e-16, 1e300], (n, columns))
    first, kinds = equal_rows(table)
    assert np.array_equal(kinds[:, None] == kinds, (table[:, None] == table).all(axis=2))
    assert first.tolist() == [kinds.tolist().index(kind) for kind in range(len(first))] == sorted(first)


def growing(n, rate):
    """Exponential increments up to a cap, written as differences, with their rounding."""
    reach = np.clip(np.r_[1:n, np.inf] - np.arange(n)[:, None], 0, None)
    return np.diff(1 - np.exp(-rate * reach), axis=1, prepend=0)


@given(st.floats(0.02, 0.3), st.sampled_from([0.97, 1.0]), st.integers(0, 2**32 - 1))
def test_rows_that_follow_from_the_next_are_summed_in_a_chain(rate, share, seed):
    rng, keep = np.random.default_rng(seed), growing(120, rate)
    keep[rng.integers(120)] = rng.dirichlet(np.ones(120))  # which breaks a chain
    rows, _ = assert_multiplies(rng, np.array([keep[[0] * 120], keep]), share)
    assert rows._chains.rests.nnz < 6 * 120 and (rows._chains.rests.data > 0).all()


@pytest.mark.parametrize("parts", [1, 2, 4])
def test_a_chain_that_is_cut_into_parts_gives_the_same_products(parts):
    rng, keep, n = np.random.default_rng(0), growing(120, 0.05), 120
    rows = SharedRows([[sparse.csr_array(keep)]], np.ones((n, 1), bool), None)
    g, (sources,), (cuts,) = rows.lookahead([np.arange(n)], [np.ones((1, n), bool)], parts)
    assert g.expect.func.__module__.endswith("chained_rows")
    ahead, back, flows = zeros(n + WIDTH + cuts[-1]), zeros(n + WIDTH + cuts[-1]), rng.normal(size=n)
    ahead[:n], back[sources[0]] = rng.normal(size=n), flows
    for part in range(parts):
        own = slice(n + WIDTH + cuts[part], n + WIDTH + cuts[part + 1])
        g.expect(part, ahead[:n], ahead[own])
        g.spread(part, back[own], back[:n])
    assert ahead[sources[0]] == pytest.approx(keep @ ahead[:n], abs=1e-13)
    assert back[:n] == pytest.approx(flows @ keep, abs=1e-13)

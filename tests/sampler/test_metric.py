"""HMC's metric, against Gaussians whose best metric is known."""

import numpy as np
import pytest

from parddc.sampler.hamiltonian.metric import MOST_COUPLED, drift, kick, new_metric, observe, update
from parddc.sampler.moves.hmc import HamiltonianMove
from tests.sampler.invariance import small_target, tuned

SIZE = 3  # coordinates a component


def as_matrix(apply, metric, m, n):
    """Row i is what `kick` or `drift` makes of the i-th unit vector."""
    rows = np.zeros((n, n))
    for unit, row in zip(np.eye(n), rows, strict=True):
        apply(metric, m, n, 1.0, unit, row)
    return rows


def learnt(head, draws, seed=0):
    """A metric tuned at m = 1 on a correlated Gaussian with unlike units, and that Gaussian's precision."""
    generator, n = np.random.default_rng(seed), head + SIZE
    root = 10.0 ** generator.uniform(-4, 4, (n, 1)) * generator.normal(size=(n, n))
    inverse, metric = np.linalg.inv(root), new_metric(np.ones(n), head, 2)
    for z in generator.normal(size=(draws, n)):
        observe(metric, 1, n, root @ (z + 3), -inverse.T @ z)
    update(metric)
    return metric, inverse.T @ inverse


@pytest.mark.parametrize("seed", range(5))
def test_the_heads_momenta_see_a_gaussian_as_standard_and_apart_from_the_components(seed):
    metric, precision = learnt(4, 20_000, seed)
    moves = as_matrix(drift, metric, 1, 4 + SIZE)
    seen = moves @ precision @ moves.T
    np.testing.assert_allclose(seen[:4, :4], np.eye(4), atol=0.01)
    assert abs(seen[:4, 4:] / np.sqrt(seen.diagonal()[4:])).max() < 4.5 / 20_000**0.5


@pytest.mark.parametrize("m", [1, 2])
def test_a_kick_is_the_transpose_of_a_drift(m):
    metric, n = learnt(3, 100)[0], 3 + m * SIZE
    assert metric.couplings[m].all()
    np.testing.assert_allclose(as_matrix(kick, metric, m, n), as_matrix(drift, metric, m, n).T)


@pytest.mark.parametrize(
    ("head", "draws"), [(4, 15), (MOST_COUPLED + 1, 500)], ids=["few draws", "long head"]
)
def test_where_couplings_cannot_be_learnt_the_metric_is_diagonal(head, draws):
    moves = as_matrix(drift, learnt(head, draws)[0], 1, head + SIZE)
    assert np.count_nonzero(moves) == head + SIZE and (moves.diagonal() != 1).all()


def test_the_harness_tests_a_coupled_metric():
    assert tuned(small_target()).context[HamiltonianMove].hamiltonian.metric.couplings.all()

"""A likelihood by connected components equals the whole model's, which `test_pruning` holds to NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

import parddc
from parddc.jit.team import team_with
from parddc.likelihood import parts
from parddc.likelihood.compiled import new_likelihood
from parddc.likelihood.connected_components import divide_by_connected_components
from parddc.likelihood.problem import fill_cells
from parddc.shocks.families import FAMILIES


@pytest.fixture(autouse=True, scope="module")
def small_groups():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parts, "_SIZES", (0, 10**6))
        patch.setattr("parddc.likelihood.connected_components.LEAST_SIZE", 0)
        patch.setattr("parddc.likelihood.connected_components.GROUP_SIZE", 10)
        yield


def archipelago(rng, horizon, discount, by_period=False):
    """Twenty shuffled connected components of one to three states, and counts that leave some unseen."""
    sizes = rng.integers(1, 4, 20)
    n, order = sizes.sum(), rng.permutation(sizes.sum())
    shape = (horizon, 3) if by_period else (3,)
    blocks = [block_diag(*(rng.dirichlet(np.ones(k), k) for k in sizes)) for _ in np.ndindex(shape)]
    available = rng.random((*[horizon] * bool(horizon), n, 3)) < 0.8
    available[..., 1] = True
    terminal = [None, rng.normal(size=n), rng.normal(size=(n, 3))][rng.integers(3) * bool(horizon)]
    model = parddc.Model(
        np.reshape(blocks, (*shape, n, n))[..., order, :][..., order],
        rng.normal(size=(*available.shape, 3)),
        discount,
        available=available,
        horizon=horizon,
        terminal=terminal,
    )
    return model, 1.0 * rng.poisson(1, available.shape) * available * (rng.random((n, 1)) < 0.6)


def at_a_point(model, counts, family, divided):
    rng, fixed = np.random.default_rng(0), {"theta1": 0.4}
    problem = new_likelihood(model, counts, family, 3, fixed)
    if divided:
        divide_by_connected_components(problem, model, counts, family, fixed)
    cells, problem.theta[:] = problem.cells, [0.3, -0.5]
    cells.m, cells.weights[:2], cells.scales[:2] = 2, [0.4, 0.6], [0.7, 1.3]
    cells.locations[:] = rng.normal(size=cells.locations.shape)
    return problem


def results(problem):
    cells, loglik = problem.cells, problem.evaluate(True)
    return np.r_[loglik, problem.d_theta, cells.d_weights[:2], cells.d_scales[:2], cells.d_locations[:2].flat]


@pytest.mark.parametrize("form", [(None, 0), (3, 0), (3, 0.9), (3, 0.9, True)])
@settings(max_examples=5)
@given(seed=st.integers(0, 2**32 - 1), family=st.sampled_from(list(FAMILIES.values())))
def test_connected_components_add_up_to_the_likelihood_and_its_gradient(form, seed, family):
    model, counts = archipelago(np.random.default_rng(seed), *form)
    whole, divided = (at_a_point(model, counts, family, divided) for divided in (False, True))
    found = results(divided)
    assert divided.by_groups and found == pytest.approx(results(whole), rel=1e-10, abs=1e-10)
    with team_with(1) as divided.team:
        assert np.array_equal(results(divided), found)
    fill_cells(divided)
    assert np.array_equal(divided.cells.ccp, whole.cells.ccp)


def test_states_that_moves_connect_stay_together():
    rng = np.random.default_rng(0)
    model, counts = archipelago(rng, 3, 0.9)
    joined = model.replace(transitions=rng.dirichlet(np.ones(model.n_states), (3, model.n_states)))
    assert not at_a_point(joined, counts, FAMILIES["gumbel"], True).by_groups

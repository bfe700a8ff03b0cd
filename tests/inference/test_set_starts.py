"""Where the climbs to the ends of a likelihood set start."""

import numpy as np
import pytest

import parddc
from parddc.inference.sets.starts import SHAKEN_COMPONENTS, across_scales, shaken
from parddc.model.parameters.draws import Draws
from parddc.outcomes.normalisation import scale_factor


@pytest.mark.parametrize("m", [1, 5, 20])
def test_a_shaken_mixture_keeps_its_mean_and_has_room_and_no_narrow_component(m):
    random = np.random.default_rng(m)
    mixture = np.column_stack([random.dirichlet(np.ones(m)), np.full(m, 1e-3), random.normal(0, 9, (m, 2))])
    new = shaken(mixture, 0.1, 1.0, random)
    assert len(new) == min(m, SHAKEN_COMPONENTS) and new[:, 1].min() == 0.1
    assert new[:, 0].sum() == pytest.approx(1)
    assert new[:, 0] @ new[:, 2:] == pytest.approx(mixture[:, 0] @ mixture[:, 2:])


def test_shaking_joins_the_components_that_the_blur_cannot_tell_apart():
    mixture = np.array([[0.3, 1e-3, -1.0], [0.5, 1e-3, 4.0], [0.2, 2e-3, -1.01]])
    new = shaken(mixture, 0.1, 0.0, np.random.default_rng(0))
    assert new == pytest.approx(np.array([[0.5, 0.1, -1.004], [0.5, 0.1, 4.0]]))


def test_ordinary_starts_begin_at_a_large_scale_and_soon_cover_its_range():
    sizes = np.random.default_rng(0).permutation(np.arange(1.0, 101))
    draws = Draws.stacked([Draws.of(np.zeros(1), parddc.Mixture([1], [[0]], [size]), 2) for size in sizes])
    starts = scale_factor(Draws.stacked(across_scales(draws)[:5]))
    ranks = (scale_factor(draws) < starts[:, None]).mean(axis=1)
    assert ranks[0] >= 0.98 and set((4 * ranks).astype(int)) == {0, 1, 2, 3}

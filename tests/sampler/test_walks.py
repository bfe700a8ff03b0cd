"""The tasks in which a walker samples, on a small target with a plan that warm-up might have made."""

from functools import partial

import numpy as np
import pytest

from parddc.sampler.moves.components import JumpMove
from parddc.sampler.moves.emulation import EmulationMove
from parddc.sampler.settings import Settings
from parddc.sampler.warmup.walker import Stage, Walker
from parddc.sampler.warmup.walks import Walks, walk_at_one_m, walk_from
from tests.sampler.invariance import small_target
from tests.sampler.plans import plan_of

SWEEPS = 60


@pytest.fixture(scope="module")
def walker():
    return Walker(small_target(2, visits=1), Settings())


def walks(walker, mix, *tasks):
    stage = Stage("test", tasks, plan_of(walker.context.target, mix))
    return Walks.of([walker.do(stage, 0, number) for number in range(len(tasks))])


@pytest.mark.parametrize("mix", ["fitted", "emulated"])
def test_a_held_walker_moves_within_its_m_and_leaves_the_next_walker_free(walker, mix):
    walker.start_from_prior(2)
    start = {"position": walker.position, "sweeps": SWEEPS}
    both = walks(walker, mix, partial(walk_at_one_m, **start, mass=0.25), partial(walk_from, **start))
    held, free = both.by_walker
    assert set(held.m) == {2} and len(set(free.m)) > 1
    assert len(np.unique(held.positions, axis=0)) > SWEEPS / 2
    np.testing.assert_allclose(held.masses, 0.25)
    assert both.acceptance(walker, "jump") == Walks(*(field[1:] for field in both)).acceptance(walker, "jump")


def test_a_subchain_leaves_the_heading_of_the_exact_jumps_alone(walker):
    walker.take(plan_of(walker.context.target, "emulated"))
    heading, jumps = walker.context[JumpMove].components.heading, walker.moves.index(walker.context[JumpMove])
    walker.schedule.tallies[:], heading[0] = 0, 1
    subchain = walker.context[EmulationMove].step
    for _ in range(SWEEPS):
        subchain()
        assert heading[0] == 1
    assert walker.schedule.tallies[jumps, 1] > 0

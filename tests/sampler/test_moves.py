"""Every move leaves the posterior as it is, and the same checks fail it once its ratio is off by 5%.

The slow runs use ten times the trials.
"""

import dataclasses
import math
from functools import cache
from itertools import product

import numpy as np
import pytest

from parddc.jit.structs import indices
from parddc.sampler.chain import EVALUATIONS, PATHS, STEPS
from parddc.sampler.context import Context
from parddc.sampler.matching import MOST_MATCHED
from parddc.sampler.moves import MOVES
from parddc.sampler.moves.components import WAYS, JumpMove, RedrawMove
from parddc.sampler.moves.hmc import HamiltonianMove
from parddc.sampler.moves.local_hmc import LocalHamiltonianMove
from parddc.sampler.settings import ALGORITHMS, Settings
from parddc.shocks.families import DEFAULT_FAMILY, FAMILIES
from tests.sampler.invariance import failures, small_target, tuned, typed_target
from tests.sampler.plans import MIXES, SUBCHAIN, plan_of
from tests.sampler.trials import changes, scores

ERROR = math.log(1.05)
PILOT, KEEN = 200, 4000  # trials
DATA = {"no data": (3, 0), "binary": (2, 5), "sharp": (3, 40), "three": (3, 5)}  # choices and visits
CASES = {
    "unknown transitions": ({"unknown": True}, {}),
    "finite horizon": ({"horizon": 3, "visits": 2}, {}),
    "fixed m": ({}, {"components": 2}),
    "many parameters": ({"more": MOST_MATCHED}, {}),
    "sharp": ({"visits": 40}, {}),
    "smooth": ({"smoothness": 0.5}, {}),
}

every_move = pytest.mark.parametrize("kind", MOVES, ids=lambda kind: kind.__name__)
every_family = pytest.mark.parametrize("family", FAMILIES)
quick_in_one_family = pytest.mark.parametrize(
    "family", [pytest.param(name, marks=[pytest.mark.slow] * (name != DEFAULT_FAMILY)) for name in FAMILIES]
)
quick_and_slow = pytest.mark.parametrize("times", [1, pytest.param(10, marks=pytest.mark.slow)])
small, typed = cache(small_target), cache(typed_target)


@cache
def easy(family, unknown):
    """Two choices, few data, no future unless it is unknown, and a prior that regions fit well."""
    target = small_target(2, visits=1, family=family, unknown=unknown, discount=0.9 * unknown)
    prior = dataclasses.replace(
        target.prior,
        location=[[1, 0, 0.7]],
        log_scale=[[1, 0.2, 0.3]],
        m_rate=0.0,
        max_components=3,
        parameters={name: [[1, 0.3, 0.5]] for name in target.free},
    )
    return dataclasses.replace(target, prior=prior)


def planned(target, mix, **settings):
    replica = tuned(target, **settings)
    replica.take(plan_of(target, mix, settings.get("components")))
    if local := replica.context.tuners.get(LocalHamiltonianMove):
        local.path.log_step_sizes[:] = math.log(0.5)
    return replica


def alone(kind, targets, **model):
    """A replica whose sweep is one attempt of the move, on the first model and algorithm that use it."""
    target, algorithm = next(
        (target, algorithm)
        for target in (targets(unknown=unknown, **model) for unknown in (False, True))
        for algorithm in ALGORITHMS
        if kind.applies(Context(target, Settings(algorithm=algorithm), ()))
    )
    replica = planned(target, "emulated", algorithm=algorithm)
    replica.schedule.steps = [move.step for move in replica.moves]
    if kind is HamiltonianMove:  # which a plan seldom tries
        usual = np.exp(replica.context.chain.log_frequencies)
        replica.schedule.chances[replica.moves.index(replica.context[kind])] = usual
    replica.sweep.order = indices([replica.moves.index(replica.context[kind])])
    return replica


def pilot(replica):
    """The share of sweeps accepted, whether the move changes m, and whether it is made of other moves."""
    replica.schedule.tallies[:] = 0
    tally = replica.schedule.tallies[replica.sweep.order[0]]
    jumps = bool(changes(replica, 4, PILOT)["m"].any())
    compound = bool(np.count_nonzero(replica.schedule.tallies[:, 0]) > 1)
    return max(tally[1], 8) / (4 * PILOT), jumps, compound


def broad_scores(replica, times):
    """With a few accepted tries a trial."""
    rate, _, compound = pilot(replica)
    return scores(replica, math.ceil((1 if compound else 3) / rate), 1500 * times)


class KeenCheck:
    """A check of one move that is sized to find an error of 5%.

    To miss once in 100,000 times, it needs an expected z-score of 9.5. An error e that favours births gives
    about 0.4 e times the root of the number of accepted jumps, and one in both directions 1.5 e times that of
    accepted tries. A move made of other moves changes m only through them, so its check has that power
    against births in the slow runs alone.
    """

    def __init__(self, kind, family, times=1):
        self.replica = replica = alone(kind, easy, family=family)
        # Paths would take most of a subchain's time.
        subchain = {name: tries for name, tries in SUBCHAIN.items() if "hmc" not in name}
        plan = dataclasses.replace(plan_of(replica.context.target, "emulated"), emulated_tries=subchain)
        replica.context[kind].take(plan)
        self._rate, jumps, compound = pilot(replica)
        self.keen_on_m = jumps and (times > 1 or not compound)
        self.accepted, self._trials = 70 if jumps and not compound else 7, KEEN * times
        # Jumps alone may hardly change the components that stay, which then hold m in place.
        self._between = [HamiltonianMove] * 3 * (jumps and not compound)

    def failures(self):
        sweeps = math.ceil(self.accepted / self._rate)
        return failures(scores(self.replica, sweeps, self._trials, self._between))


@quick_and_slow
@quick_in_one_family
@every_move
def test_every_registered_move_passes_a_check_that_finds_an_error_of_five_percent(kind, family, times):
    assert not KeenCheck(kind, family, times).failures()


@quick_in_one_family
@every_move
def test_that_check_fails_every_move_whose_ratio_is_five_percent_too_high(kind, family):
    check = KeenCheck(kind, family)
    check.replica.context.chain.ratio_error = ERROR
    check.accepted = min(check.accepted, 14)  # the first part of each trial is enough
    print(found := check.failures())
    assert found


@quick_and_slow
@quick_in_one_family
def test_that_check_fails_every_jump_whose_births_gain_five_percent_and_deaths_lose_it(family, times):
    found = {}
    for kind in MOVES:
        if (check := KeenCheck(kind, family, times)).keen_on_m:
            log_frequencies = check.replica.context.chain.log_frequencies
            log_frequencies += ERROR * np.arange(len(log_frequencies))
            found[kind.__name__] = check.failures()
    print(found)
    assert JumpMove.__name__ in found and all(found.values())


@pytest.mark.parametrize(
    ("family", "choices", "visits", "times"),
    [
        *((family, *DATA["three" if family == DEFAULT_FAMILY else "binary"], 1) for family in FAMILIES),
        *(
            pytest.param(family, *DATA[data], 10, id=f"{family}-{data}", marks=pytest.mark.slow)
            for family in FAMILIES
            for data in DATA
        ),
    ],
)
@every_move
def test_every_registered_move_keeps_the_posterior(kind, choices, visits, family, times):
    assert not failures(
        broad_scores(alone(kind, small, choices=choices, visits=visits, family=family), times)
    )


@quick_and_slow
@every_family
@pytest.mark.parametrize("way", WAYS[1:])
@pytest.mark.parametrize("kind", [JumpMove, RedrawMove])
def test_each_way_of_matching_keeps_the_posterior(kind, way, family, times):
    replica = alone(kind, small, choices=3, visits=5, family=family)
    replica.context[kind].components.shares[:] = [each == way for each in WAYS]
    assert not failures(broad_scores(replica, times))


@quick_and_slow
@pytest.mark.parametrize("kind", [HamiltonianMove, LocalHamiltonianMove])
def test_paths_whose_steps_are_divided_keep_the_posterior(kind, times):
    """Single steps near the limit of stability, where the way back is most often divided otherwise."""
    replica = alone(kind, easy, family=DEFAULT_FAMILY)
    path, statistics = replica.context[kind].path, replica.context.chain.statistics
    path.log_step_sizes[:], path.length, statistics[:] = math.log(1.5), 0.1, 0
    found = scores(replica, math.ceil(8 / pilot(replica)[0]), 4 * KEEN * times)
    # Besides one a step, an undivided path takes at most two evaluations.
    assert statistics[EVALUATIONS] - statistics[STEPS] > 2.5 * statistics[PATHS]
    assert not failures(found)


@pytest.mark.parametrize(
    ("mix", "family", "case", "times"),
    [
        # Quick runs take each mix and family with another case.
        *(
            (mix, family, list(CASES)[(2 * i + j + 4) % len(CASES)], 1)
            for i, mix in enumerate(MIXES)
            for j, family in enumerate(FAMILIES)
        ),
        *(pytest.param(*each, 10, marks=pytest.mark.slow) for each in product(MIXES, FAMILIES, CASES)),
    ],
)
def test_whole_sweeps_keep_the_posterior(mix, family, case, times):
    model, settings = CASES[case]
    replica = planned(small(family=family, **model), mix, **settings)
    assert not failures(scores(replica, 2 if mix == "emulated" else 1, 1500 * times))


@pytest.mark.parametrize(
    ("mix", "family", "types", "horizon", "times"),
    [
        ("plain", "gumbel", 2, None, 1),
        ("fitted", "logit", 3, 3, 1),
        *(
            pytest.param(mix, family, *case, 10, marks=pytest.mark.slow)
            for mix, family, case in product(
                sorted(MIXES.keys() - {"emulated"}), FAMILIES, [(2, None), (3, 3)]
            )
        ),
    ],
)
def test_whole_sweeps_keep_the_posterior_of_hidden_types(mix, family, types, horizon, times):
    replica = planned(typed(family, types=types, horizon=horizon), mix)
    found = scores(replica, 2, 1500 * times)
    assert f"head {2 + 2 * (types - 1)}" in found  # the last of the log odds has moved
    assert not failures(found)


def test_the_harness_fails_a_wrong_prior_of_the_types_shares():
    replica = planned(typed(), "plain")
    prior = replica.context.chain.prior
    prior.normals[prior.starts[3] : prior.starts[4], 1] += 0.2
    assert "head 3" in failures(scores(replica, 2, 1500))


@pytest.mark.parametrize("kind", [HamiltonianMove, RedrawMove])
def test_the_harness_fails_a_move_that_weakens_the_likelihood(kind):
    replica = alone(kind, small, choices=3, visits=5, family=DEFAULT_FAMILY)
    replica.inverse_temperature = 0.7
    assert "loglik" in failures(broad_scores(replica, 2))

"""Every kind of outcome and of policy in the bounds, with each horizon, hidden types and a grid."""

from functools import cache

import numpy as np
import pytest

import parddc
from parddc.inference.sensitivity.question import reported_shocks
from parddc.inference.sensitivity.surface import TiltedSurface
from parddc.model.parameters.draws import Draws
from parddc.outcomes.of_draws import Quantities
from parddc.running.sensitivity import task_of
from parddc.running.sensitivity_keys import meaning_of
from parddc.shocks.logit_mixture import FAMILY
from tests.sensitivity.differences import assert_matches_differences
from tests.sensitivity.workers import POLICIES, QUANTITIES, VARIANTS, outcomes_of, sample_of

QUIET = {"starts": 1, "threads": 1, "progress": False}


def variants(*quick):
    marks = {name: () if name in quick else pytest.mark.slow for name in VARIANTS}
    return pytest.mark.parametrize("variant", [pytest.param(name, marks=own) for name, own in marks.items()])


@cache
def question_of(variant):
    model, data = sample_of(variant)
    return task_of(model, data, POLICIES, None, None, (None, [0], None)).question


def at_shocks(question, name, theta, shocks):
    """The quantity by the rules of the posterior, which solve each model afresh."""
    quantities = Quantities(question.model, question.estimands, FAMILY)
    return quantities.scalars(Draws.of(theta, shocks, 2), [name])[name].item()


@variants("finite", "types", "grid")
def test_values_are_those_of_full_solves_and_slopes_match_differences(variant):
    question = question_of(variant)
    for name in QUANTITIES:
        surface = TiltedSurface(question, name, False)
        here = assert_matches_differences(surface, np.random.default_rng(1), curved=False)
        frames = question.frames(here.z[None])
        shocks = reported_shocks(question.support, here.weights, frames.scale[0], frames.offsets[0])
        right = at_shocks(question, name, frames.theta[0], shocks)
        assert here.value == pytest.approx(right, rel=1e-5, abs=1e-6), name


@variants("infinite")
def test_bounds_begin_at_the_logit_s_interval_and_their_ends_are_attained(variant):
    model, data = sample_of(variant)
    names = ["response", "grant.years.change", "per_year"]
    bounds = parddc.sensitivity(model, data, POLICIES, quantities=names, distances=[0, 0.02], **QUIET)
    logit = parddc.logit_summary(model, data, POLICIES).to_dict()["quantities"]
    for name, found in bounds.to_dict()["quantities"].items():
        assert found["estimate"][0] == pytest.approx(logit[name]["estimate"], rel=1e-4)
        # A likelihood-ratio interval and a Wald interval have the same length to second order.
        plain, robust = (own["upper"][0] - own["lower"][0] for own in (found, found["robust"]))
        assert plain == pytest.approx(np.ptp(logit[name]["ci"]), rel=0.05), name
        assert robust == pytest.approx(
            logit[name]["robust"]["upper"] - logit[name]["robust"]["lower"], rel=0.05
        ), name
        for end in ("lower", "upper"):
            assert found["status"][end] == found["robust"]["status"][end] == ["converged"] * 2
            there = at_shocks(question_of(variant), name, *bounds.attaining(name, 0.02, end))
            assert there == pytest.approx(found[end][1], rel=1e-4)


def test_a_path_is_bounded_only_when_it_is_named():
    model, data = sample_of("infinite")

    def asked(quantities, thresholds=None):
        return task_of(model, data, POLICIES, None, None, (quantities, [0], thresholds)).request.thresholds

    assert {"per_year", "grant.years.change"} <= asked(None).keys()
    assert not any("path" in name for name in asked(None))
    assert asked("grant.path.change") == {f"grant.path_{period}.change": 0 for period in range(3)}
    assert asked([], {"working": 0.5}) == {"working_0": 0.5, "working_1": 0.5}


def test_a_formula_whose_denominator_may_be_zero_is_unbounded():
    model, data = sample_of("infinite")
    estimate = parddc.logit_summary(model, data, POLICIES).to_dict()["quantities"]["years"]["estimate"]
    formulas = {"pole": f"1 / (years - {estimate + 0.005})", "safe": "1 / (years + 1)"}
    outcomes = outcomes_of("infinite") | {name: parddc.Derived(text) for name, text in formulas.items()}
    bounds = parddc.sensitivity(
        model.replace(outcomes=outcomes),
        data,
        POLICIES,
        quantities=[*formulas, "years"],
        distances=[0],
        **QUIET,
    )
    pole, safe, years = bounds.to_dict()["quantities"].values()
    assert pole["status"] == pole["robust"]["status"] == {"lower": ["unbounded"], "upper": ["unbounded"]}
    assert safe["lower"][0] == pytest.approx(1 / (years["upper"][0] + 1), rel=1e-5)


def test_stored_ends_have_other_keys_when_a_value_or_a_policy_s_timing_changes():
    model, data = sample_of("infinite")

    def key(cost, lasts):
        outcomes = {"outlay": parddc.Sum(lambda s, c: cost(s) * (c == "work"), "first", periods=3)}
        outcomes["twice"] = parddc.Derived("2 * grant.outlay")
        policies = {"grant": POLICIES["grant"] | {"lasts": lasts}}
        asked = model.replace(outcomes=outcomes)
        question = task_of(asked, data, policies, None, None, ("twice", [0], None)).question
        return meaning_of(question, "twice")

    usual = key(lambda s: s.worked, 2)
    assert usual == key(lambda s: s.worked + 0, 2)
    assert len({usual, key(lambda s: s.city, 2), key(lambda s: s.worked, 3)}) == 3

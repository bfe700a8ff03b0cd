"""Bounds and likelihood sets of models that are fitted to wages too."""

import numpy as np
import pytest
from scipy.stats import chi2

import parddc
from benchmarks.models import wages
from parddc.inference.sensitivity.question import reported_shocks
from parddc.inference.sensitivity.surface import TiltedSurface
from parddc.inference.sets import searching
from parddc.inference.sets.stored import credible_sets
from parddc.outcomes.of_draws import Quantities
from parddc.running.sensitivity import task_of
from parddc.store.folder import RunFolder
from tests.inference.test_set_surface import assert_matches_full_solves
from tests.public_data import skipping_without_data
from tests.sensitivity.differences import assert_matches_differences
from tests.sensitivity.workers import earners, wage_panel

DROP = chi2.ppf(0.95, 1) / 2
RAISE = {"up": {"shift": {"w": 0.1}}}


@pytest.mark.parametrize(("horizon", "typed"), [(None, False), (5, False), (None, True), (5, True)])
def test_the_likelihood_has_the_wages_and_its_slopes_match_differences(horizon, typed):
    model, panel = earners(horizon, typed), wage_panel(horizon, typed)
    question = task_of(model, panel, RAISE, None, None, (None, [0], None)).question
    surface = TiltedSurface(question, "up.earnings.change", False)
    here = assert_matches_differences(surface, np.random.default_rng(1), curved=False)
    frames = question.frames(here.z[None])
    shocks = reported_shocks(question.support, here.weights, frames.scale[0], frames.offsets[0])
    assert here.loglik == pytest.approx(
        parddc.log_likelihood(model, panel, frames.theta[0], shocks), abs=1e-4
    )


@pytest.mark.parametrize("typed", [False, True])
def test_so_does_its_curvature_if_payoffs_are_linear(typed):
    model, panel = earners(None, typed, paid=False), wage_panel(None, typed)
    question = task_of(model, panel, RAISE, None, None, (None, [0], None)).question
    assert_matches_differences(TiltedSurface(question, "earnings", False), np.random.default_rng(1))


@pytest.mark.parametrize("typed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_bounds_begin_at_the_profile_interval_and_are_attained(typed):
    model, panel, names = (
        earners(None, typed),
        wage_panel(None, typed),
        ["w_offer", "log_wage_sd", "up.earnings.change"],
    )
    bounds = parddc.sensitivity(model, panel, RAISE, quantities=names, distances=[0, 0.02], starts=1)
    numbers, logit = bounds.to_dict(), parddc.logit_summary(model, panel, RAISE).to_dict()
    assert numbers["loglik"][0] == pytest.approx(logit["loglik"])
    for name, found in numbers["quantities"].items():
        theirs = logit["quantities"][name]["robust"]
        length = found["robust"]["upper"][0] - found["robust"]["lower"][0]
        assert length == pytest.approx(theirs["upper"] - theirs["lower"], rel=0.05), name
        for end in ("lower", "upper"):
            assert found["status"][end] == ["converged"] * 2
            floor = numbers["loglik"][found["attained"][end][1]["distance"] > 0] - DROP  # bounds are unions
            there = parddc.log_likelihood(model, panel, *bounds.attaining(name, 0.02, end))
            assert there == pytest.approx(floor, abs=0.01)
            if name in model.parameters:
                held = parddc.fit_logit(earners(None, typed, {name: found[end][0]}), panel)
                assert held.loglik == pytest.approx(logit["loglik"] - DROP, abs=1e-3)


@pytest.mark.slow
def test_bounds_reach_a_second_maximum_once_the_level_admits_it(tmp_path):
    """The return to school is 0.030 at the best maximum, and 0.147 at one that is 5.44 log points lower."""
    model, men = wages.schooling(), skipping_without_data(wages.panel)()

    def upper(level, **options):
        bounds = parddc.sensitivity(model, men, quantities="w_school", distances=[0], level=level, **options)
        return bounds.to_dict()["quantities"]["w_school"]["upper"][0]

    assert upper(0.95) < 0.05
    level = chi2.cdf(2 * 6.0, 1)
    assert 0.147 < (found := upper(level, out=tmp_path / "bounds")) < 0.16
    for record in (tmp_path / "bounds" / "searches").iterdir():
        if "w_school" in record.read_text():
            record.unlink()
    assert upper(level, out=tmp_path / "bounds") == pytest.approx(found)  # from the stored maxima


def test_likelihood_sets_move_the_wage_s_parameters_and_keep_their_signs(tmp_path, monkeypatch):
    model, panel = earners(), wage_panel()
    panel = panel.assign(log_wage=panel.log_wage - 0.08)  # which leaves the sign of w in doubt
    settings = {"chains": 1, "warmup": 100, "draws": 300, "progress": False, "parameters": {"w": {"sign": 1}}}
    parddc.sample(model, panel, counterfactuals=RAISE, out=tmp_path / "run", **settings)
    folder = RunFolder(tmp_path / "run")
    quantities = Quantities(folder.target.model, folder.estimands, folder.target.family)
    assert_matches_full_solves(folder, quantities)

    monkeypatch.setattr(searching, "BUDGET", 4e6)
    sets = credible_sets(folder, names=["w", "log_wage_sd"])
    assert 0 < sets.by_quantity["w"]["likelihood"][0] < 0.002
    # The choices say nothing of the standard deviation, so its profile is the regression's.
    count, best = panel.log_wage.count(), parddc.fit_logit(model, panel)
    ratios = np.array(sets.by_quantity["log_wage_sd"]["likelihood"]) / best.theta[-1]
    drops = count * (np.log(ratios) + (ratios**-2 - 1) / 2)
    robust = (
        parddc.open_run(folder.path)
        .summary(quantities=["log_wage_sd"])
        .to_dict()["quantities"]["log_wage_sd"]
    )
    own = robust["identified_set"]
    assert own["robust"]["upper"] - own["robust"]["lower"] == pytest.approx(
        np.ptp(own["likelihood"]), rel=0.1
    )
    assert ratios[0] < 1 < ratios[1]
    assert (drops > best.loglik - sets.likelihood_bound - 0.1).all()
    assert drops[0] == pytest.approx(drops[1], abs=0.5)

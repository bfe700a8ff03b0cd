"""Runs on a posterior with many modes, in which narrow components stand in for what the payoffs lack."""

import json
import shutil
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest

import parddc
from benchmarks.models import firms
from parddc.inference.diagnostics.convergence import convergence
from parddc.inference.diagnostics.diagnose import diagnose
from parddc.inference.summaries.posterior import Posterior
from parddc.sampler.warmup import stages
from parddc.sampler.warmup.budget import Budget
from parddc.sampler.warmup.record import merged
from parddc.sampler.warmup.search import search
from parddc.store.folder import RunFolder
from parddc.store.merge import merge_runs
from tests.parallel.jobs import assert_same_run
from tests.public_data import skipping_without_data
from tests.real_runs import scalar_draws
from tests.sampler.invariance import LIMIT

STEPS = parddc.Mixture([0.2, 0.3, 0.25, 0.25], [[-1.6], [-0.5], [0.6], [1.5]], [0.03, 0.05, 0.03, 0.04])
THETA = [1.0, 0.4]
MODEL = parddc.Model(
    [np.eye(24)] * 2,
    np.stack([np.zeros((24, 2)), np.c_[np.linspace(-1.5, 1.5, 24), np.cos(5.0 * np.arange(24))]], axis=1),
    0.0,
)
TRUTH = 0.001 + 0.998 * parddc.solve(MODEL, THETA, STEPS).ccp
COUNTS = np.random.default_rng(0).multinomial(3000, TRUTH)


def sample(out, **options):
    prior = {"max_components": 6} | options.pop("prior", {})
    options = {"chains": 2, "warmup": 400, "draws": 40} | options
    return parddc.sample(MODEL, COUNTS, prior=prior, out=out, progress=False, **options)


def misfit(seed, states=16, choices=4):
    """A static model, and choice frequencies that have nothing to do with its features."""
    generator = np.random.default_rng(seed)
    features = generator.normal(size=(states, choices, choices + 1))
    features[..., 2:] = np.eye(choices)[:, 1:]
    counts = 3000 * generator.dirichlet([1.5] * choices, states)
    return parddc.Model([np.eye(states)] * choices, features, 0.0), counts


def modes(run):
    return next(finding for finding in run.diagnose().findings if finding.check == "modes")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return sample(tmp_path_factory.mktemp("rugged") / "run")


def test_every_chain_comes_near_the_fit_of_the_truth(unbroken):
    assert modes(unbroken).status != "failure"
    assert (scalar_draws(unbroken)["loglik"].mean(axis=1) > (COUNTS * np.log(TRUTH)).sum() - 40).all()


@pytest.fixture(scope="module")
def cut_short(tmp_path_factory):
    """Two runs on a very rugged posterior, whose searches each had one round."""
    folder, options = tmp_path_factory.mktemp("short"), {"chains": 1, "warmup": 400, "draws": 20}
    with patch.object(Budget, "most_hops", 1), patch.object(stages, "_MOST_SETTLING_ROUNDS", 1):
        return [
            parddc.sample(*misfit(0), out=folder / str(seed), seed=seed, progress=False, **options)
            for seed in (0, 1)
        ]


def test_a_search_that_is_cut_short_fails_its_own_check(cut_short):
    for run in cut_short:
        found = modes(run)
        assert found.status == "failure" and "only one half found" in found.message
        assert "--warmup 1600" in found.remedy


def test_merged_runs_that_found_different_modes_say_so(cut_short, tmp_path):
    """Two short searches may meet at one mode by chance, so the second run is given a lower one."""
    record = RunFolder(cut_short[0].path).read_extra("survey")
    for outline in record["outlines"]:
        outline[1] -= 50
    lower = shutil.copytree(cut_short[1].path, tmp_path / "lower")
    (lower / "extras" / "survey.json").write_text(json.dumps(record))
    merge_runs([RunFolder(cut_short[0].path), RunFolder(lower)], tmp_path / "both")
    found = modes(parddc.open_run(tmp_path / "both"))
    assert found.status == "failure" and "1 of 2 merged runs" in found.message


def test_merged_records_count_each_run_once_however_they_are_nested(unbroken):
    own = RunFolder(unbroken.path).read_extra("survey")
    earlier = {"rugged": True, "starts": 4, "starts_at_the_best_fit": 4}  # of a release that kept no modes
    record = merged([merged([own, own]), own, earlier, None])
    assert (record["runs"], len(record["searches"]), record["runs_at_the_best_mode"]) == (5, 3, 3)


@pytest.mark.slow
def test_a_ladder_ends_at_the_proposal_makes_round_trips_and_survives_a_stop(tmp_path):
    def rugged(*arguments):
        found, record = yield from search(*arguments)
        return found, record | {"rugged": np.array(True)}

    ladder = {"chains": 1, "rungs": 6, "draws": 300}
    with patch.object(stages, "search", rugged), patch.object(Budget, "most_hops", 16):
        run = sample(tmp_path / "unbroken", threads=2, **ladder)
        sample(tmp_path / "broken", threads=3, **ladder | {"draws": 30})
    found = {finding.check: finding for finding in run.diagnose().findings}["round trips"]
    assert run.draws["tempering"]["round_trips"].min() > 0 and "proposal" in found.message
    assert run.draws["sample_stats"]["loglik"].mean() > (COUNTS * np.log(TRUTH)).sum() - 40
    sample(tmp_path / "broken", resume=True, threads=1, **ladder)
    assert_same_run(tmp_path / "broken", tmp_path / "unbroken")


@pytest.mark.parametrize(("found", "status"), [(1, "failure"), (2, "warning")])
def test_an_earlier_releases_run_fails_unless_two_chains_found_its_best_mode(unbroken, found, status):
    evidence = Posterior(RunFolder(unbroken.path)).evidence(fit=False)
    record = {"rugged": True, "starts": 4, "starts_at_the_best_fit": found}
    modes = next(each for each in diagnose(replace(evidence, survey=record)) if each.check == "modes")
    assert modes.status == status and f"{found} of 4 starts" in modes.message and "smoothness" in modes.remedy


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100))
def test_small_rugged_models_get_through_warm_up(seed):
    """The search is kept short, which leaves the later stages the poorest modes to work with."""
    model, counts = misfit(seed, states=6 + seed % 5, choices=2 + seed % 2)
    options = {"chains": (1, 2, 4)[seed % 3], "warmup": 400, "draws": 20, "threads": 1, "progress": False}
    with patch.object(Budget, "most_hops", 8):
        run = parddc.sample(
            model, counts, prior={"family": ("gumbel", "logit")[seed // 50]}, seed=seed, **options
        )
    assert np.isfinite(scalar_draws(run)["loglik"]).all()


@pytest.mark.slow
def test_the_chances_of_m_are_those_of_a_ladder_from_the_prior(tmp_path):
    """With a warm-up below 400 there is no search and no proposal, so the two routes share neither."""
    searched = sample(tmp_path / "searched", chains=4, warmup=1000, draws=4000)
    tempered = sample(tmp_path / "tempered", rungs=20, warmup=399, draws=20_000)
    assert tempered.draws["tempering"]["round_trips"].min() >= 10
    ours, theirs = (scalar_draws(run)["m"] for run in (searched, tempered))
    for m in np.unique(theirs):
        a, b = ours == m, theirs == m
        print(m, a.mean(), b.mean(), error := np.hypot(convergence(a).mcse, convergence(b).mcse))
        assert abs(a.mean() - b.mean()) < LIMIT * error or b.mean() < 0.002


def test_smoothness_keeps_every_scale_above_its_floor(out):
    sample(out, prior={"smoothness": 0.5, "log_scale": [[1, -1, 1]], "max_components": 3})
    least = np.nanmin(RunFolder(out).draws(0, slice(None)).scales)
    assert 0.5 / np.e < least < 0.6 / np.e  # the data press the narrowest against it


@pytest.mark.parametrize("value", [1, -0.1, "much"])
def test_a_smoothness_out_of_range_is_refused(value, out):
    with pytest.raises(parddc.InputError, match=r"prior\.smoothness must be"):
        sample(out, prior={"smoothness": value})


@pytest.mark.slow
@pytest.mark.parametrize("rungs", [1, 12])
def test_a_public_panel_whose_payoffs_fit_badly_converges_and_is_told_so(rungs):
    model, data = skipping_without_data(firms.supermarket)()
    run = parddc.sample(model, data, rungs=rungs, until_converged=True, progress=False)
    found = {finding.check: finding for finding in run.diagnose().findings}
    assert (
        found["R-hat"].status == found["ESS"].status == "ok" and "payoffs fit badly" in found["fit"].message
    )
    assert rungs == 1 or found["round trips"].status == "ok"
    # Optimising from many starts had found nothing above -14,865.
    assert (run.draws["sample_stats"]["loglik"].mean("draw") > -14_865).all()

"""Every release must open `run_of_format_1.zip`, which parddc 0.1.0 wrote. Never make it anew.

It is a short tempered run of the entry example, with sampled transitions.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import parddc
from parddc.inference.quantities import Quantities
from parddc.io.checkpoint import read_checkpoint
from parddc.io.folder import RunFolder
from parddc.models.solver import Solver
from parddc.sampler.ladder import Rung
from parddc.sampler.replica import SAMPLER_VERSION


@pytest.fixture
def folder(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("run_of_format_1.zip"), tmp_path)
    return tmp_path


def test_a_run_of_format_1_is_summarised_and_diagnosed(folder):
    run = parddc.open_run(folder)
    summary = run.summary().to_dict()
    assert run.finished and run.draws["posterior"]["theta"].shape == (2, 30, 3)
    assert summary["quantities"]["profit_tax.active"]["mean"] == pytest.approx(0.249361, abs=1e-6)
    assert summary["tempering"]["log_marginal_likelihood"] == pytest.approx(-774.639, abs=1e-3)
    assert not run.diagnose().trusted  # it is far too short


def test_its_checkpoint_goes_on_unless_the_samplers_version_has_changed(folder):
    run, checkpoint = RunFolder(folder), read_checkpoint(folder / "checkpoint.h5")
    assert len(checkpoint.snapshots) == 6
    if checkpoint.sampler_version == SAMPLER_VERSION:
        rung, stored = Rung(run.target, run.settings, 0, 0), checkpoint.snapshots[0, 0]
        rung.restore(stored)
        np.testing.assert_equal(rung.snapshot(), stored)
        rung.sweep()
        assert abs(rung.replica.loglik - stored["state"][1]) < 100


def test_its_model_and_raw_draws_still_give_its_likelihoods_and_outcomes(folder):
    run = RunFolder(folder)
    model, draws, stored = run.target.model, run.draws(), run.block()
    loglik = Solver(model, run.data.counts).solve_many(draws).loglik
    assert loglik == pytest.approx(stored["sample_stats/loglik"].ravel(), abs=1e-4)
    computed = Quantities(model, run.questions)(draws)
    assert {"theta", "cheap_entry.entry_rate", "profit_tax.active.change"} <= computed.keys()
    for name, values in computed.items():
        np.testing.assert_allclose(values.ravel(), stored[f"posterior/{name}"].ravel(), 1e-6, 1e-9)


def test_a_newer_format_is_refused_by_name(folder):
    (folder / "run.json").write_text(json.dumps({"format_version": 2, "parddc_version": "3.1"}))
    with pytest.raises(parddc.InputError, match=r"run format 2, written by parddc 3\.1.*Upgrade"):
        parddc.open_run(folder)

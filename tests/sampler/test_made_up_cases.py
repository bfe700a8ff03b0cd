"""Default runs on simulated models that each need one of the survey's devices."""

import pytest

import parddc
from benchmarks.made_up_cases import brands, warehouse
from parddc.store.folder import RunFolder

pytestmark = pytest.mark.slow


def converged(case, max_draws):
    run = parddc.sample(
        *case(), prior={"family": "logit"}, until_converged=True, max_draws=max_draws, progress=False
    )
    failed = [finding.message for finding in run.diagnose().findings if finding.status == "failure"]
    assert not failed
    return RunFolder(run.path).read_extra("survey")


def test_a_rugged_posterior_with_wide_plateaus_converges():
    assert converged(warehouse, 20_000)["rugged"]


def test_six_components_converge_under_an_emulator_that_fits_only_fairly():
    assert converged(brands, 5000)["emulated"]

"""Signals, the time limit and targets of convergence."""

import json
import os
import shutil
import signal
import sys

import h5py
import pytest

import parddc
from parddc.running.options import seconds
from parddc.store.folder import RunFolder
from tests.parallel.jobs import (
    DRAWS,
    ENDLESS,
    PARDDC,
    WARMUP,
    Job,
    assert_begins,
    assert_goes_on,
    assert_same_run,
    mpiexec,
    run,
    saved,
)

NEVER_SAVING = ("--checkpoint-every", "1d")
SIGNALS = [signal.SIGUSR1, signal.SIGTERM, signal.SIGINT]


def assert_stopped(job, out, reason):
    """All replicas stand at one sweep, which the job has named once."""
    job.expect(75)
    with h5py.File(out / "checkpoint.h5") as file:
        assert (file["sweeps"][()] == saved(out)).all()
    assert job.stderr.count(f"Stopped by {reason} after {saved(out):,} sweep") == 1
    assert "Traceback" not in job.stderr
    assert not parddc.open_run(out).finished


@pytest.mark.parametrize("number", SIGNALS, ids=lambda number: number.name)
def test_a_signal_stops_all_threads_with_a_checkpoint(spec, unbroken, out, number):
    with run(spec, out, *ENDLESS, *NEVER_SAVING, "--threads", 3) as job:
        job.until_sampling()
        os.kill(job.pid, number)
        os.kill(job.pid, number)  # as scancel may
        assert_stopped(job, out, number.name)
    assert assert_begins(out, unbroken) == max(saved(out) - WARMUP, 0)


# test_progress.py sends the launcher Ctrl-C.
@pytest.mark.parametrize("number", SIGNALS[:2], ids=lambda number: number.name)
def test_a_signal_to_the_launcher_stops_all_ranks_at_one_sweep(spec, out, number):
    with run(spec, out, *ENDLESS, *NEVER_SAVING, ranks=2) as job:
        job.until_sampling()
        os.kill(job.pid, number)
        assert_stopped(job, out, number.name)
    assert_goes_on(spec, out)


@pytest.mark.parametrize("ranks", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_a_signal_ends_compiling_before_anything_is_written(spec, out, tmp_path, ranks):
    words = (*(mpiexec(ranks) if ranks else ()), *PARDDC, "run", spec, "--out", out)
    with Job(*words, PARDDC_CACHE_DIR=str(tmp_path / "cache")) as job:
        job.until(lambda: any((tmp_path / "cache").rglob("*.nbc")))
        os.kill(job.pid, signal.SIGTERM)
        job.expect(75)
    assert job.stderr.count("Stopped by SIGTERM") == 1 and "Traceback" not in job.stderr
    assert not out.exists()


def test_a_signal_ends_the_summary_of_a_finished_run(spec, unbroken, out):
    shutil.copytree(unbroken, out)
    script = (
        "import os, time, parddc.running.run as module; from parddc.cli.main import main\n"
        "module.summarise = lambda *_: os.kill(os.getpid(), 15) or time.sleep(10**6); main()"
    )
    with Job(sys.executable, "-c", script, "run", spec, "--out", out, "--resume") as job:
        assert "The draws are all stored" in job.expect(75).stderr and "Traceback" not in job.stderr
    assert_same_run(out, unbroken)


def test_the_time_limit_stops_all_ranks_at_one_sweep(spec, out):
    with run(spec, out, *ENDLESS, *NEVER_SAVING, "--time-limit", 5, ranks=2) as job:
        assert_stopped(job, out, "the time limit")
    assert job.stdout == ""


def test_every_try_gets_further_however_short_its_time_limit(spec, unbroken, out):
    for tries in (1, 2, 3):
        assert_stopped(run(spec, out, "--resume", "--time-limit", 0.001), out, "the time limit")
        assert saved(out) == tries
    run(spec, out, "--resume", "--time-limit", "1-00:00:00").expect()
    assert_same_run(out, unbroken)


@pytest.mark.parametrize(
    ("text", "expected"),
    [("90", 90), ("45m", 2700), ("1.5 h", 5400), ("11:30:00", 41400), ("2-01:00:05", 176405)],
)
def test_a_time_limit_takes_units(text, expected):
    assert seconds("The time limit", text) == expected


@pytest.mark.parametrize("text", ["0", "-5", "soon", "12:30", "nan", True])
def test_a_time_limit_that_is_unclear_is_refused(text):
    with pytest.raises(parddc.InputError, match="positive time"):
        seconds("The time limit", text)


TARGETS = ("--rungs", 1, "--draws", 20, "--until-converged", "--rhat", 1.05, "--ess", 100)


def test_until_converged_stops_at_the_first_length_that_meets_the_targets(spec, out):
    from arviz_stats.base import array_stats

    from tests.real_runs import scalar_draws

    job = run(spec, out, *TARGETS).expect()
    assert "After 20 draws a chain" in job.stderr and "Going on to 25." in job.stderr
    finished = parddc.open_run(out)
    assert finished.finished
    for values in scalar_draws(finished).values():
        assert array_stats.rhat(values) < 1.05 and array_stats.ess(values, method="bulk") > 100
    assert f"Going on to {values.shape[1]:,}." in job.stderr

    # However it is interrupted, it ends at that length.
    kills = {"between tests": (170, "0.001"), "before any checkpoint": ("checkpoint.h5", "1d")}
    for name, (moment, interval) in kills.items():
        broken, options = out.with_name(name), (*TARGETS, "--resume")
        job = run(spec, broken, *options, "--checkpoint-every", interval, killed_at=moment)
        assert job.wait() == -signal.SIGKILL
        run(spec, broken, *options, "--threads", 1).expect()
        assert_same_run(broken, out)


@pytest.mark.parametrize("chains", [2, 64])
def test_convergence_is_tested_on_the_same_draws_whether_or_not_they_are_stored(tmp_path, caplog, chains):
    from tests.real_runs import sample

    settings = {"chains": chains, "warmup": 20, "draws": 100, "until_converged": True, "ess": 1e6}
    tests, checkpoints = {}, {}
    for interval in (0.001, "1d"):
        caplog.clear()
        with caplog.at_level("INFO", "parddc"):
            finished = sample(
                out=tmp_path / str(interval), checkpoint_every=interval, max_draws=280, **settings
            )
        tests[interval] = [message for message in caplog.messages if "draws a chain: " in message]
        checkpoints[interval] = RunFolder(finished.path).manifest["timing"]["checkpoints_written"]
    assert tests["1d"] == tests[0.001] and len(tests["1d"]) == 6
    assert checkpoints["1d"] == 1 < checkpoints[0.001]
    assert_same_run(tmp_path / "1d", tmp_path / "0.001")


def test_until_converged_ends_at_its_cap_with_status_3(spec, unbroken, out):
    job = run(spec, out, "--draws", 50, "--until-converged", "--ess", 1e6, "--max-draws", DRAWS).expect(3)
    assert "reached its cap without converging" in job.stderr
    assert json.loads((out / "run.json").read_text())["settings"]["draws"] == DRAWS
    assert_same_run(out, unbroken)


def test_ctrl_c_in_python_saves_and_then_interrupts(out):
    script = f"""
import parddc, signal
model = parddc.rust(states=12, discount=0.9)
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    parddc.sample(model, 20 * parddc.solve(model, [3, -0.2]).ccp, out={str(out)!r}, draws=10**7)
except KeyboardInterrupt:
    print(signal.getsignal(signal.SIGINT) is signal.default_int_handler)
"""
    with Job(sys.executable, "-c", script) as job:
        job.until(lambda: saved(out))
        first = saved(out)
        os.kill(job.pid, signal.SIGINT)
        assert job.expect().stdout == "True\n"
    assert saved(out) > first

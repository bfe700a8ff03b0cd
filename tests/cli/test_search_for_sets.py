"""The posterior does not wait for the sets, whose search can be spread, stopped and taken up again."""

import json
import os
import re
import shutil
import signal
import sys

import pytest
from numba.core.compiler_lock import global_compiler_lock

import parddc
from parddc.inference.sets import endpoints, searching
from parddc.store.kept_tasks import KeptTasks
from tests.parallel.jobs import Job, mpiexec
from tests.real_runs import command, sample
from tests.small_bus import SMALL_BUS

ASKED = ("--quantity", "rate")
JSON = (*ASKED, "--format", "json")
# The run is just long enough for landmarks. The other sign, six scouts, four tasks for the scale and two
# first climbs come before the ends of the rate.
DRAWS, TASKS_BEFORE_THE_ENDS = 720, 13

ON_TWO_RANKS = """
import contextlib, io, os, signal, sys
from mpi4py import MPI
from parddc.cli.main import main
from parddc.inference.sets.endpoints import EndSearch
from parddc.store.kept_tasks import KeptTasks

climb, save, climbs = EndSearch._climb, KeptTasks.save, []
EndSearch._climb = lambda *arguments, **keywords: climbs.append(1) or climb(*arguments, **keywords)

def status():
    try:
        main()
    except SystemExit as exit:
        return exit.code

KeptTasks.save = lambda *arguments: save(*arguments) or climbs and os.kill(os.getpid(), signal.SIGUSR1)
stopped = status()
KeptTasks.save = save
finished = status()
sys.stderr.write(f"rank {MPI.COMM_WORLD.rank}: {stopped}, {finished}, climbed: {bool(climbs)}\\n")
"""


@pytest.fixture(scope="module")
def sampled(tmp_path_factory):
    return sample(out=tmp_path_factory.mktemp("search") / "run", draws=DRAWS).path


@pytest.fixture
def run(sampled, tmp_path):
    """A run whose sets have not been searched."""
    return shutil.copytree(sampled, tmp_path / "run")


@pytest.fixture(scope="module")
def unbroken(sampled, tmp_path_factory):
    """The summary from a search that was never stopped, on one thread."""
    copy = shutil.copytree(sampled, tmp_path_factory.mktemp("unbroken") / "run")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(searching, "_threads", lambda _: 1)
        return parddc.open_run(copy).summary(quantities="rate").to_dict()


def kept(run):
    return list((run / "extras").glob("search-*"))


def watch_saves(monkeypatch, signal_after=None):
    """Return the list of the keys saved from now on. After so many, this process gets SIGTERM."""
    keys, save = [], KeptTasks.save

    def watched(self, key, result):
        save(self, key, result)
        keys.append(key)
        if len(keys) == signal_after:
            os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(KeptTasks, "save", watched)
    return keys


def test_a_stopped_search_has_printed_the_posterior_and_goes_on_from_the_kept_end(
    run, unbroken, monkeypatch, capsys
):
    with monkeypatch.context() as patch:
        first = watch_saves(patch, signal_after=TASKS_BEFORE_THE_ENDS + 1)
        status, early, message = command(patch, capsys, "summary", run, *ASKED, "--threads", 1)
    assert status == 75 and "Stopped by SIGTERM" in message
    assert early.startswith(f"2 chains of {DRAWS} draws.") and "R-hat  bulk ESS" in early
    assert "likelihood set" not in early and len(kept(run)) == len(first)

    second = watch_saves(monkeypatch)
    status, text, _ = command(monkeypatch, capsys, "summary", run, *ASKED)
    assert status == 0 and len(second) == 1 and second[0] not in first
    assert text.startswith(early) and "Data alone" in text and "The shocks at the ends of rate" in text
    assert json.loads(command(monkeypatch, capsys, "summary", run, *JSON)[1]) == unbroken
    assert not kept(run)


def test_threads_and_damaged_files_do_not_change_the_sets(run, unbroken, monkeypatch, capsys):
    monkeypatch.setattr(searching, "_threads", lambda _: 3)
    with monkeypatch.context() as patch:
        watch_saves(patch, signal_after=3)
        assert command(patch, capsys, "summary", run, *JSON, "--threads", 3)[:2] == (75, "")
    cut, changed, *_ = sorted(kept(run), key=lambda path: -path.stat().st_size)
    cut.write_text(cut.read_text()[:100])
    changed.write_text(json.dumps(json.loads(changed.read_text()) | {"result": [{}]}))
    assert json.loads(command(monkeypatch, capsys, "summary", run, *JSON, "--threads", 3)[1]) == unbroken


def test_two_ranks_stop_together_and_then_find_the_same_sets(run, unbroken):
    with Job(*mpiexec(2), sys.executable, "-c", ON_TWO_RANKS, "summary", run, *JSON) as job:
        job.expect()
    assert json.loads(job.stdout) == unbroken
    assert job.stderr.count("Stopped by SIGUSR1") == 1 and "Traceback" not in job.stderr
    assert all(f"rank {rank}: 75, 0, climbed: True" in job.stderr for rank in (0, 1))


def test_a_signal_that_comes_while_a_kernel_loads_is_not_lost(run, monkeypatch, capsys):
    def load_a_kernel(*_):
        with global_compiler_lock:
            os.kill(os.getpid(), signal.SIGUSR1)
        pytest.fail("The summary went on.")

    monkeypatch.setattr("parddc.inference.summaries.summary.logit_of", load_a_kernel)
    assert command(monkeypatch, capsys, "summary", run)[:2] == (75, "")


def test_without_effort_nothing_is_searched_or_said_of_the_sets(run, unbroken, monkeypatch, capsys):
    monkeypatch.delattr(endpoints, "Climb")
    for format in ("text", "latex"):
        status, text, _ = command(monkeypatch, capsys, "summary", run, "--effort", 0, "--format", format)
        words = " ".join(text.split())
        assert status == 0 and "the credible sets are left out" in words
        assert not re.search("likelihood set|ellipsoid|identified set|data alone", words, re.IGNORECASE)
    summary = json.loads(command(monkeypatch, capsys, "summary", run, *JSON, "--effort", 0)[1])
    assert summary["quantities"]["rate"] == unbroken["quantities"]["rate"] | {"identified_set": None}
    assert unbroken["has_sets"] and not summary["has_sets"] and summary["likelihood_bound"] is None


def test_run_prints_the_posterior_before_it_searches_for_a_python_outcomes_set(tmp_path, monkeypatch, capsys):
    (tmp_path / "coded.py").write_text("def first(solution):\n    return solution.ccp[0, 1]\n")
    (spec := tmp_path / "spec.toml").write_text(f'{SMALL_BUS}[outcomes.first]\npython = "coded.py:first"\n')
    out = tmp_path / "run"
    words = ("run", spec, "--out", out, "--chains=1", "--warmup=20", "--draws=25", "--resume", "--threads=1")
    status, _, message = command(monkeypatch, capsys, *words, "--effort", -1)
    assert status == 2 and "effort" in message and not out.exists()

    with monkeypatch.context() as patch:
        saved = watch_saves(patch, signal_after=1)
        assert command(patch, capsys, *words, "--effort", 0)[0] == 0 and not saved
        status, early, message = command(patch, capsys, *words)
    assert status == 75 and "R-hat" in early and "The draws are all stored" in message

    status, text, _ = command(monkeypatch, capsys, *words)
    assert status == 0 and text.startswith(early) and "Python code" not in text
    assert command(monkeypatch, capsys, "summary", out)[1] == text

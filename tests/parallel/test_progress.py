"""What a user sees while a run goes on."""

import os
import pty
import re
import signal
import subprocess
import time
from contextlib import nullcontext, suppress
from types import SimpleNamespace

import pytest

from parddc.parallel import warming
from parddc.parallel.coordinator import Progress
from parddc.running import progress, sampling
from parddc.sampler.warmup.walker import Walker
from tests.parallel.jobs import ENDLESS, PARDDC, Forked, environment, mpiexec, run
from tests.real_runs import sample


@pytest.mark.parametrize("ranks", [None, 2], ids=["no launcher", "mpiexec"])
def test_a_terminal_shows_each_chain_and_the_time_left(spec, out, ranks):
    command = (*(mpiexec(ranks) if ranks else ()), *PARDDC, "run", spec, "--out", out, *ENDLESS)
    screen, terminal = pty.openpty()
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": terminal}
    variables = environment(TERM="xterm", COLUMNS="100")
    with subprocess.Popen(list(map(str, command)), env=variables, **streams) as job:
        os.close(terminal)
        shown = b""
        try:
            while not re.search(
                rb"chain 0 .*\n.*chain 1 .* of 10,000,000.*\nabout [\d.]+ (h|min) left", shown
            ):
                assert b"After " not in shown, "these are the lines of a log"
                shown += os.read(screen, 4096)
        finally:
            job.send_signal(signal.SIGINT)
            with suppress(OSError):  # Linux's way of saying that the terminal has closed
                while text := os.read(screen, 4096):
                    shown += text
            os.close(screen)
    assert job.returncode == 75
    assert shown.count(b"Press Ctrl-C again to quit at once") == 1
    assert shown.rfind(b"\x1b[?25h") > shown.rfind(b"\x1b[?25l"), "the cursor is still hidden"


def test_a_log_gets_plain_lines(spec, out):
    with run(spec, out, *ENDLESS, "--threads", 1) as job:
        job.until(lambda: re.search(r"^After .*: (warm-up|draw) [\d,]+ of [\d,]+.*\.$", job.stderr, re.M))
    assert job.stderr.replace("\n", "").isprintable() and job.stdout == ""


def test_a_run_of_three_days_writes_a_few_hundred_lines(monkeypatch, capsys):
    with monkeypatch.context() as patch:
        now, end = 0, 3 * 86400
        patch.setattr(progress.time, "monotonic", lambda: now)
        with progress.display(True) as show:
            for now in range(0, end, 5):
                show(
                    Progress(
                        [now, now + 9], warmup=1000, thin=2, goal=end, inherited=0, seconds_left=end - now
                    )
                )
    lines = capsys.readouterr().err.splitlines()
    assert 100 < len(lines) < 500
    assert lines[0] == "After 5 s: warm-up 5 of 1,000, about 72.0 h left."
    assert "After 21 min: draw 120 of 129,100, about 71.7 h left." in lines


@pytest.fixture
def shown(monkeypatch):
    """The steps of progress that runs in this process would have shown."""
    steps = []
    monkeypatch.setattr(sampling, "display", lambda wanted: nullcontext(steps.append))
    return steps


@pytest.mark.parametrize("until_converged", [False, True])
def test_the_time_left_names_the_draws_that_it_assumes_unless_they_are_fixed(shown, until_converged):
    sample(warmup=400, draws=30, until_converged=until_converged, max_draws=40 if until_converged else None)
    estimates = [step for step in shown if step.seconds_left is not None]
    assert any(step.stage for step in estimates)
    for step in estimates:
        assert progress._left(step).endswith("40 draws a chain suffice") == until_converged


def test_the_pace_of_warm_up_is_that_of_its_latest_sweeps(shown, monkeypatch):
    """By this clock a sweep takes a second, however many likelihoods it needs, and nothing else takes any."""
    sweeps, advance = [0], Walker.advance

    def counted(walker, count):
        sweeps[0] += count
        advance(walker, count)

    clock = SimpleNamespace(**vars(time) | {"perf_counter": lambda: sweeps[0]})
    monkeypatch.setattr(Walker, "advance", counted)
    monkeypatch.setattr(warming, "time", clock)
    sample(warmup=400, chains=2, draws=500)
    last = [step for step in shown if step.stage][-1]
    assert last.seconds_left == pytest.approx(2 * 500, rel=0.1)


def test_the_summary_goes_to_standard_output_and_messages_to_standard_error(spec, out):
    job = Forked("run", spec, "--out", out, "--warmup", 20, "--draws", 25).expect()
    assert job.stdout == Forked("summary", out).expect().stdout
    assert "scale" in job.stdout and "Next time, use --rungs" in job.stdout
    assert "Sampling 2 chains" in job.stderr and str(out) not in job.stdout

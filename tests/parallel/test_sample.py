"""`parddc.sample` in this process."""

import gc
import signal
import threading

import numpy as np
import pytest

import parddc
from tests.parallel.jobs import contents

MODEL = parddc.rust(states=12, discount=0.9)
COUNTS = np.column_stack([np.full(12, 20), np.arange(12)])
SHORT = {"chains": 2, "warmup": 10, "draws": 10, "progress": False}


def test_without_a_folder_the_draws_last_as_long_as_the_run():
    run = parddc.sample(MODEL, COUNTS, **SHORT)
    path = run.path
    assert run.finished and run.draws["posterior"]["m"].shape == (2, 10)
    assert run.draws["prior"]["m"].shape == (1, 20)
    del run
    gc.collect()
    assert not path.exists()


def test_at_the_time_limit_an_unfinished_run_is_returned_and_handlers_are_put_back(out):
    before = signal.getsignal(signal.SIGTERM)
    run = parddc.sample(MODEL, COUNTS, out=out, time_limit=0.001, **SHORT)
    assert not run.finished and run.draws["posterior"].sizes["draw"] == 0
    assert signal.getsignal(signal.SIGTERM) is before


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"threads": 0}, "threads must be"),
        ({"draws": 1.5}, "draws must be"),
        ({"ess": 100}, "until-converged"),
        ({"until_converged": True, "rhat": 0.9}, "rhat must be"),
        ({"chains": 10_000, "rungs": 1000}, "at most 20,000"),
        ({"checkpoint_every": "often"}, "between checkpoints"),
    ],
)
def test_a_wrong_option_is_named_before_anything_is_written(out, arguments, named):
    with pytest.raises(parddc.InputError, match=named):
        parddc.sample(MODEL, COUNTS, out=out, **SHORT | arguments)
    assert not out.exists()


def test_an_error_on_one_thread_ends_the_others_and_frees_the_folder(out):
    def outcome(solution):
        return {threading.main_thread(): 1.0}[threading.current_thread()]

    model, before = MODEL.replace(outcomes={"main": outcome}), set(threading.enumerate())
    with pytest.raises(parddc.InputError, match="KeyError"):
        parddc.sample(model, COUNTS, out=out, threads=2, **SHORT | {"draws": 10**7})
    assert not [thread for thread in set(threading.enumerate()) - before if "guarded" in thread.name]
    assert not parddc.sample(model, COUNTS, out=out, threads=1, resume=True, time_limit=0.001).finished


def test_a_resume_is_refused_if_a_python_outcome_has_changed(out):
    def at(state):
        return MODEL.replace(outcomes={"chance": lambda solution: solution.ccp[state, 1]})

    parddc.sample(at(3), COUNTS, out=out, **SHORT)
    before = contents(out)
    with pytest.raises(parddc.InputError, match="chance now has other values"):
        parddc.sample(at(4), COUNTS, out=out, resume=True, draws=10**7)
    assert contents(out) == before
    assert not parddc.sample(at(3), COUNTS, out=out, resume=True, draws=10**7, time_limit=0.001).finished

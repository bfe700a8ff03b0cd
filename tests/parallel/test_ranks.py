"""Failures on one rank, and `parddc.sample` under mpiexec."""

import json
import os
import signal
import sys

import pytest

from tests.parallel.jobs import ENDLESS, SPECIFICATION, Job, mpiexec, run, saved

OUTCOME = """
import itertools, os, time

calls = itertools.count()

def outcome(solution):
    from mpi4py import MPI
    rank, call = MPI.COMM_WORLD.rank, next(calls)
    if rank == 0 and call == {hangs_at}:
        open(os.environ["HANGING"], "w").close()
        time.sleep(10**6)
    if rank == 1 and call == {fails_at}:
        while {hangs_at} and not os.path.exists(os.environ["HANGING"]):
            time.sleep(0.05)
        raise KeyError("only on rank 1")
    return 0.0
"""


@pytest.mark.parametrize(
    ("fails_at", "hangs_at"), [(0, None), (30, None), (1, 1)], ids=["set-up", "mid-run", "rank 0 hangs"]
)
def test_an_error_on_one_rank_ends_all_with_one_message(tmp_path, out, fails_at, hangs_at):
    (tmp_path / "mine.py").write_text(OUTCOME.format(fails_at=fails_at, hangs_at=hangs_at))
    (tmp_path / "spec.toml").write_text(SPECIFICATION + '[outcomes.mine]\npython = "mine.py:outcome"')
    options = (*ENDLESS, "--rungs", 1, "--warmup", 0)
    with run(tmp_path / "spec.toml", out, *options, ranks=2, HANGING=str(tmp_path / "hanging")) as job:
        assert job.wait() == 2 or (hangs_at and job.status), job.stderr
    assert job.stderr.count("only on rank 1") == 1 and "Traceback" not in job.stderr
    assert out.exists() == bool(fails_at)


def test_a_rank_that_is_killed_ends_the_job_and_leaves_a_checkpoint(spec, out):
    script = 'echo "rank $PMI_RANK$OMPI_COMM_WORLD_RANK is $$"; exec "$@"'
    command = (sys.executable, "-m", "parddc", "run", spec, "--out", out, *ENDLESS, "--checkpoint-every", 0.1)
    with Job(*mpiexec(2), "sh", "-c", script, "sh", *command) as job:
        job.until(lambda: saved(out))
        os.kill(int(job.stdout.partition("rank 1 is ")[2].split()[0]), signal.SIGKILL)
        assert job.wait() != 0
    assert saved(out) > 0


SCRIPT = """
import json, sys
import numpy, scipy.linalg, threadpoolctl
import parddc
from mpi4py import MPI
from parddc.sampler.tempering.ladder import Rung

def blas_threads(solution):
    return max(pool["num_threads"] for pool in sys.pools.info())

sys.pools = threadpoolctl.ThreadpoolController()
sys.pools.limit(limits=2)
rank, said = MPI.COMM_WORLD.rank, {}
plain = parddc.rust(states=12, discount=0.9)
counts = 20 * parddc.solve(plain, [3, -0.2]).ccp
short = {"chains": 2, "warmup": 20, "draws": 20}

try:
    parddc.sample(plain, counts[:5], **short)
except parddc.InputError as error:
    said["mistake"] = str(error)

try:
    parddc.sample(plain.replace(outcomes={"odd": lambda solution, pools=sys.pools: 0}), counts, **short)
except parddc.InputError as error:
    said["unsent"] = str(error)

model = plain.replace(outcomes={"blas": blas_threads})
run = parddc.sample(model if rank == 0 else None, counts if rank == 0 else None, **short)
said["blas"] = [float(run.draws["posterior"]["blas"].max()), blas_threads(None)]
said["scale"] = run.draws["posterior"]["scale"].values.tolist()
said = MPI.COMM_WORLD.gather(said)
if rank == 0:
    print(json.dumps(said), flush=True)
else:
    Rung.sweep = lambda self, sweep=Rung.sweep: sweep(self) if self.replica.sweeps < 9 else 1 / 0
parddc.sample(plain, counts, **short | {"draws": 10**7})
"""


def test_sample_under_mpiexec_gives_every_rank_the_run_or_the_error(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    with Job(*mpiexec(2), sys.executable, tmp_path / "script.py") as job:
        job.expect(1)
    assert job.stdout, job.stderr
    first, second = json.loads(job.stdout.splitlines()[0])
    assert first == second and "shape" in first["mistake"]
    assert "cannot be sent to the other ranks" in first["unsent"]
    # NumPy was loaded first, yet each rank had one BLAS thread, and got its two back.
    assert first["blas"] == [1, 2]
    # A bug is one traceback, which says where it happened.
    assert job.stderr.count("ZeroDivisionError") == 1 and "raised on rank 1" in job.stderr

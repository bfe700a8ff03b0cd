"""The scripts of `launch/`. `.ci/run` runs `launch/demo` and `launch/test` themselves."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.cluster.mpi_libraries import mpich, open_mpi
from tests.cluster.small_runs import LADDER, assert_same_draws

MPIRUN = Path(__file__).resolve().parents[2] / "launch/mpirun"


def mpirun(launcher, *words):
    environment = {**os.environ, "MPIRUN": launcher}
    return subprocess.run([MPIRUN, *words], env=environment, capture_output=True, text=True, timeout=1200)


@pytest.mark.parametrize(
    ("words", "message"),
    [(["-n", "2", "run"], "then a parddc command"), (["-n", "2", "parddc", "run"], "Load your site's MPI")],
)
def test_the_mpirun_wrapper_explains_what_it_lacks(words, message):
    done = mpirun("no-such-launcher", *words)
    assert done.returncode == 2
    assert message in done.stderr


@pytest.mark.slow  # it installs an environment
@pytest.mark.parametrize("find_mpi", [mpich, open_mpi])
def test_the_mpirun_wrapper_finds_the_library_of_a_sites_launcher(spec, tmp_path, unbroken_ladder, find_mpi):
    launcher, *options = find_mpi().mpiexec
    done = mpirun(launcher, *options, "-n", "2", "parddc", "run", spec, "--out", tmp_path / "a run", *LADDER)
    assert done.returncode == 0, done.stderr
    assert_same_draws(tmp_path / "a run", unbroken_ladder)

"""MPICH and Open MPI: across two hosts, and under each other's launcher."""

import shutil
import subprocess

import pytest

from tests.cluster.mpi_libraries import mpich, open_mpi
from tests.cluster.small_runs import LADDER, PARDDC, assert_same_draws

ACROSS_HOSTS = {
    mpich: "-launcher rsh -iface cable -localhost one -hosts one,two -launcher-exec",
    open_mpi: "--host one:1,two:1 --prtemca plm_ssh_agent",
}


@pytest.mark.parametrize("find_mpi", ACROSS_HOSTS)
def test_a_ladder_spans_two_hosts_though_one_sees_neither_input_nor_output(
    hosts, spec, unbroken_ladder, find_mpi
):
    mpi = find_mpi()
    hidden_spec = shutil.copy(spec, hosts.disk_of_one)
    out = hosts.disk_of_one / find_mpi.__name__
    launch = [*mpi.mpiexec, *ACROSS_HOSTS[find_mpi].split(), hosts.folder / "remote-shell", "-n", "2"]
    before = hosts.packets_from_two()
    hosts.run(*launch, *mpi.load, *PARDDC, "run", hidden_spec, "--out", out, *LADDER)
    assert hosts.run("ls", "-A", hosts.disk_of_one, host="two").stdout == ""
    assert hosts.packets_from_two() - before > 200, "the middle pair tries a swap every second sweep"
    assert_same_draws(out, unbroken_ladder)


def test_mpichs_launcher_with_open_mpis_library_is_named_before_anything_is_written(spec, tmp_path):
    command = [*mpich().mpiexec, "-n", "2", *open_mpi().load, *PARDDC, "run", spec, "--out", tmp_path / "run"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 2
    assert "PMI_SIZE" in done.stderr
    assert "Traceback" not in done.stderr
    assert not (tmp_path / "run").exists()

import pytest

from tests.cluster.hosts import two_hosts
from tests.cluster.small_runs import LADDER, SPECIFICATION, run_here


@pytest.fixture(scope="session")
def spec(tmp_path_factory):
    path = tmp_path_factory.mktemp("cluster") / "spec.toml"
    path.write_text(SPECIFICATION)
    return path


@pytest.fixture(scope="session")
def unbroken_ladder(spec):
    """One ladder sampled without MPI or a break: what every way of running it must reproduce."""
    return run_here(spec, spec.parent / "unbroken", *LADDER)


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    with two_hosts(tmp_path_factory.mktemp("hosts")) as made:
        yield made

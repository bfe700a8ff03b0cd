import pytest

from tests.real_runs import awkward_run


@pytest.fixture(scope="session")
def awkward(tmp_path_factory):
    return awkward_run(tmp_path_factory.mktemp("awkward") / "<i>run")

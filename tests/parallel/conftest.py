import pytest

from tests.parallel.jobs import SPECIFICATION, run


@pytest.fixture(scope="session")
def spec(tmp_path_factory):
    path = tmp_path_factory.mktemp("specification") / "spec.toml"
    path.write_text(SPECIFICATION)
    return path


@pytest.fixture(scope="session")
def unbroken(spec, tmp_path_factory):
    """The run of `spec` on one thread, without a launcher. Tests only read it."""
    out = tmp_path_factory.mktemp("unbroken") / "run"
    run(spec, out, "--threads", 1).expect()
    return out


@pytest.fixture
def out(tmp_path):
    return tmp_path / "run"

"""A small posterior, and ways to run commands on it and compare what they store."""

import sys

import xarray as xr
from typer.testing import CliRunner

from parddc.cli.main import app
from tests.small_bus import SMALL_BUS

PARDDC = (sys.executable, "-m", "parddc")
LADDER = ("--chains", "1", "--rungs", "4", "--draws", "400")
SPECIFICATION = f"""{SMALL_BUS}
[sampler]
chains = 1
warmup = 40
draws = 60
"""


def invoke(*words):
    """Run a command in this process. An InputError is raised, where `main` would print it."""
    return CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)


def run_here(spec, out, *options):
    result = invoke("run", spec, "--out", out, "--no-summary", *options)
    assert result.exit_code == 0, result.output
    return out


def stored(run, group="posterior"):
    """A group of a run's store, as xarray alone reads it."""
    return xr.open_zarr(run / "draws.zarr", group=group, consolidated=False, chunks=None).load()


def assert_same_draws(run, reference):
    for group in ("posterior", "sample_stats"):
        xr.testing.assert_equal(stored(run, group), stored(reference, group))

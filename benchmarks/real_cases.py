"""Builds the models that users bring, by name, and unpacks a release to run beside the checkout.

Only public names of parddc are used, so that a released version can build the same cases.
"""

import contextlib
import io
import runpy
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import parddc
from benchmarks import made_up_cases
from benchmarks.models import crackers, firms, one_off, wives, young_men

RELEASE = "7249558"
CHECKOUT = Path(__file__).resolve().parents[1]


@contextlib.contextmanager
def released(commit: str = RELEASE) -> Iterator[Path]:
    """Yield a folder that holds the package as it was at a commit."""
    archive = subprocess.run(
        ["git", "archive", commit, "parddc"], cwd=CHECKOUT, check=True, capture_output=True
    )
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def _retirement() -> tuple[parddc.Model, Any]:
    """Return the bundled retirement example."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-P", "-m", "parddc", "example", "retirement", folder]
        subprocess.run(command, check=True, capture_output=True)
        model = runpy.run_path(f"{folder}/model.py")["build"]()
        return model, parddc.read_data(model, Path(folder, "panel.csv"))


_MODELS = (
    *(one_off.fishing, one_off.swissmetro, firms.supermarket, firms.clubs, firms.ransom_buses),
    *(young_men.careers, young_men.keane_wolpin, young_men.keane_wolpin_3, young_men.schooling),
    wives.women_types,
    crackers.cracker,
)
BUILDERS: dict[str, Callable[[], tuple[parddc.Model, Any]]] = (
    {"retirement": _retirement} | {model.__name__: model for model in _MODELS} | made_up_cases.CASES
)


def case(name: str) -> tuple[parddc.Model, np.ndarray]:
    """Return a case's model and counts."""
    model, data = BUILDERS[name]()
    return model, getattr(data, "counts", data)

"""Finds the public data. docs/public-data.md says how to obtain each file."""

import os
from pathlib import Path

SETTING = "PARDDC_DATA"
_BESIDE_THE_CHECKOUT = Path(__file__).resolve().parents[2] / "shared" / "data"


class MissingFile(FileNotFoundError):
    """A public file is not in the folder of data."""


def path(name: str) -> Path:
    """Return the path of a public file, or raise `MissingFile` with its name."""
    folder = Path(os.environ.get(SETTING) or _BESIDE_THE_CHECKOUT).resolve()
    if not (folder / name).is_file():
        raise MissingFile(f"{name} is not in {folder}. See docs/public-data.md, and set {SETTING}.")
    return folder / name

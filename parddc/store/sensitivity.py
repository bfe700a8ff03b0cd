"""Keeps a sensitivity analysis in a folder: one file for each finished search, the tables and the figures.

Files are whole or absent and named by what they answer, so any number of processes can share a folder, and
stop at any time.
"""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from parddc.errors import InputError
from parddc.linear.matrices.redrawn_matrix import RedrawnMatrix
from parddc.model.model import Model
from parddc.model.parts.cell_arrays import solver_transitions
from parddc.store.inputs.expressions import expression_parts
from parddc.store.inputs.measurements import measurement_parts
from parddc.support.atomic import is_partial, write_atomically, write_json

FORMAT = 1
_MARK = "sensitivity.json"


def digest(*parts: Any) -> str:
    """Return a short hash. Numbers count to single precision, since their last digits differ between CPUs."""
    found = hashlib.sha256()
    for part in parts:
        if isinstance(part, Model):
            names = ("discount", "horizon", "parameters", "known", "features", "available", "terminal_values")
            more = *expression_parts(part.nonlinear).values(), *part.particulars().values()
            more += tuple(measurement_parts(part).values())
            matrices = (matrix for period in solver_transitions(part) for matrix in period)
            part = digest(*(getattr(part, name) for name in names), part.terminal_features, *matrices, *more)
        elif sparse.issparse(part) or isinstance(part, RedrawnMatrix):
            # A matrix counts by its product with fixed random vectors, so it need not be written out.
            part = digest(repr(part.shape), part @ np.random.default_rng(0).uniform(1, 2, (part.shape[1], 2)))
        found.update(
            part.astype(np.float32).tobytes() if isinstance(part, np.ndarray) else repr(part).encode()
        )
    return found.hexdigest()[:24]


class SensitivityFolder:
    """Opens or makes such a folder. It refuses one that has other `settings`, or other files."""

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        self.path, settings = path, {"format": FORMAT, **settings}
        with self._writing():
            path.mkdir(parents=True, exist_ok=True)
            names = [entry.name for entry in path.iterdir() if not is_partial(entry)]
            if not names:
                write_json(path / _MARK, settings)
            begun = self._read(path / _MARK)
            if not isinstance(begun, dict) or begun.keys() != settings.keys():
                raise InputError(f"{path} holds other files, which are never overwritten. Name a new folder.")
            if changed := [key for key, value in settings.items() if begun[key] != value]:
                raise InputError(
                    f"The analysis in {path} differs from this one in its {' and '.join(changed)}. Give the "
                    "same, or name a new folder."
                )
            (path / "searches").mkdir(exist_ok=True)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Turn a failure to write within the block into an `InputError`."""
        try:
            yield
        except OSError as error:
            cause = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(
                f"Cannot write to {self.path}: {cause or error}. Choose another place."
            ) from None

    @staticmethod
    def _read(path: Path) -> Any:
        try:
            return json.loads(path.read_bytes())
        except (OSError, ValueError):
            return None

    def load(self, key: str) -> Any:
        """Return what was saved under this key; None if nothing was, or if its file is damaged."""
        return self._read(self.path / "searches" / f"{key}.json")

    def save(self, key: str, record: dict[str, Any]) -> None:
        with self._writing():
            write_json(self.path / "searches" / f"{key}.json", record)

    def publish(self, files: dict[str, bytes]) -> None:
        """Write tables and figures by name, in place of those of an earlier call."""
        with self._writing():
            for name, content in files.items():
                write_atomically(self.path / name, content)

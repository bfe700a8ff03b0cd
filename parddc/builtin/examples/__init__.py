"""The bundled examples. NAME.toml is copied as spec.toml and, where there is one, NAME.py as model.py.

Their data are simulated from the specification's `[simulate]` table when the example is written.
"""

import tomllib
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.resources import files
from pathlib import Path
from typing import Any

from parddc.builtin import BUILTINS
from parddc.builtin.examples import labour_survey, travel_survey
from parddc.errors import InputError
from parddc.likelihood.simulated.panels import simulate
from parddc.model.model import Model
from parddc.shocks.families import mixture_of
from parddc.support.new_files import new_file, refuse_existing
from parddc.support.words import suggest

NAMES = ("bus", "illness", "entry", "retirement", "lifecycle", "rivals")
# The examples whose data need more than `[simulate]`, with their file and the function that makes its table
TABLES: dict[str, tuple[str, Callable[[], Any]]] = {
    "travel": ("trips.csv", travel_survey.survey),
    "labour": ("panel.csv", labour_survey.survey),
}


def _source(file: str) -> bytes:
    return files(__name__).joinpath(file).read_bytes()


def truth(name: str) -> tuple[Model, dict[str, Any]]:
    """The model behind an example's data, and the keywords of `simulate` that make them."""
    document = tomllib.loads(_source(f"{name}.toml").decode())
    keywords = {key: value for key, value in document["model"].items() if value != "estimate"}
    if keywords.pop("python", None):
        build = import_module(f"{__name__}.{name}").build
    else:
        build = BUILTINS[keywords.pop("builtin")]
    simulation = document["simulate"]
    shocks = mixture_of(**simulation["shocks"]) if "shocks" in simulation else None
    return build(**keywords), simulation | {"shocks": shocks}


def _panel(name: str) -> Any:
    model, simulation = truth(name)
    return simulate(model, **simulation)


def write_example(name: str, folder: Path) -> list[str]:
    """Write an example into `folder`, unless one of its files is there already. Returns their names."""
    if name not in (names := (*NAMES, *TABLES)):
        raise InputError(f"There is no example {name!r}. {suggest(name.lower(), names)}")
    contents = {"spec.toml": _source(f"{name}.toml")}
    if files(__name__).joinpath(f"{name}.py").is_file():
        contents["model.py"] = _source(f"{name}.py")
    data_file, make_data = TABLES.get(name, ("panel.csv", partial(_panel, name)))
    for file in (*contents, data_file):
        refuse_existing(folder / file, "Name another folder, or remove the file.")
    contents[data_file] = make_data().to_csv(index=False, lineterminator="\n").encode()
    for file, content in contents.items():
        with new_file(folder / file) as temporary:
            temporary.write_bytes(content)
    return list(contents)

"""Parses the text of a specification into its tables, and makes the checks that need no model."""

import dataclasses
import re
import tomllib
from pathlib import Path
from typing import Any

from parddc.data.files import check_size, first_bytes
from parddc.data.keys import DataKeys, TransitionKeys
from parddc.errors import InputError
from parddc.sampler.prior import Prior
from parddc.sampler.settings import Settings
from parddc.spec.keys import ModelFileKeys, SimulateKeys
from parddc.spec.text import read_text
from parddc.support.checks import check_keys
from parddc.support.words import quoted

TABLES = (
    *("model", "data", "transitions", "parameters", "prior"),
    *("outcomes", "counterfactuals", "sampler", "simulate"),
)
PRIOR_KEYS = tuple(
    field.name for field in dataclasses.fields(Prior) if field.name not in ("parameters", "signs")
)
PARAMETER_KEYS = ("fixed", "prior", "sign")
SAMPLER_KEYS = tuple(field.name for field in dataclasses.fields(Settings))
MAX_SPECIFICATION_BYTES = 10**7
_DATA_SUFFIXES = (".csv", ".tsv", ".dta", ".parquet", ".xlsx", ".xls")
_KEYS = {  # of the tables whose keys do not depend on the model
    "data": ("path", "population", *DataKeys.model_fields),
    "transitions": tuple(TransitionKeys.model_fields),
    "prior": PRIOR_KEYS,
    "sampler": SAMPLER_KEYS,
    "simulate": tuple(SimulateKeys.model_fields),
}


def _syntax_error(path: Path, text: str, error: Exception) -> InputError:
    """Return the error for text that is not TOML, with the line at fault and its likeliest mistake."""
    found = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    hint = "Text goes in quotes, a table's name in brackets, and each key once."
    if "\\" in line:
        hint = "Write paths with forward slashes, or in single quotes."
    elif re.search("[“”‘’]", line):
        hint = "Type plain quotation marks (\"), not a word processor's."
    elif re.search(r"= *\d+,\d|[=\[,] *-?\.\d|\d\.(?!\d)", line):
        hint = "Write numbers as 0.5 or 2.0, with a point and a digit on each side."
    elif re.search(r"= *(True|False)", line):
        hint = "Write true and false in lower case."
    shown = f": {quoted(line.strip())}" if line else ""
    return InputError(f"{path} is not valid TOML: {error}{shown}. {hint}")


def _check_table(name: str, table: Any, path: Path) -> None:
    """Refuse unknown keys in the file's top-level entry `name`, or an entry that is no table.

    Most often a key is known but stands under the wrong table, so the message says where it belongs.
    """
    homes = _KEYS | {"model": ("builtin", "python", "static", *ModelFileKeys.model_fields)}
    if isinstance(table, list) and name == "transitions":  # one table for each law
        for law in table:
            if isinstance(law, dict):
                _check_table(name, law, path)
        return
    if isinstance(table, list) and name in TABLES:
        raise InputError(f"{path}: write a table's name in single brackets, as [model] or [outcomes.NAME].")
    stray = [key for key in table if key not in _KEYS.get(name, table)] if isinstance(table, dict) else [name]
    if stray:
        key, place = stray[0], f"{path}, [{name}]" if isinstance(table, dict) else str(path)
        if found := [f"[{home}]" for home, keys in homes.items() if key in keys]:
            raise InputError(f"{place}: the key {key!r} belongs under {' or '.join(found)}. Move it there.")
        if not isinstance(table, dict):
            raise InputError(f"{place}: {quoted(key)} must be a table, or a key under one such as [model].")
        check_keys(table, _KEYS[name], place)


def read_document(path: Path) -> dict[str, Any]:
    """Return the tables of a specification file, after checking their keys."""
    first_bytes(path)
    if path.suffix.lower() in _DATA_SUFFIXES:
        raise InputError(
            f"{path} is data, not a specification. Name it in a TOML file, under [data]; "
            "`parddc example` writes one to start from."
        )
    size = path.stat().st_size
    check_size(path, size, MAX_SPECIFICATION_BYTES, 20 * size, "Is it the data, and not the specification?")
    # Text copied from a web page brings no-break spaces, which TOML allows only within quotes.
    text = re.sub(r"""("[^"\n]*"|'[^'\n]*')|\xa0""", lambda found: found[1] or " ", read_text(path))
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise _syntax_error(path, text, error) from None
    for name, table in document.items():
        _check_table(name, table, path)
    check_keys(document, TABLES, str(path))
    return document

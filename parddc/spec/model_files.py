"""Builds a model from the arrays in a file.

`entries` are the named values of the file, or of one of its groups or structs. Each is loaded only on demand.
`matlab` says whether MATLAB wrote the file.
"""

import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from parddc.data.array_files import Entry, open_arrays
from parddc.data.files import beside
from parddc.data.reading import log
from parddc.errors import InputError
from parddc.model.model import Model
from parddc.outcomes.counterfactuals.counterfactual import ARRAYS
from parddc.spec.keys import ModelFileKeys
from parddc.support.checks import at, check_keys
from parddc.support.words import listing, quoted, suggest

AXES = {
    "transitions": ("period", "choice", "state", "next_state"),
    "features": ("period", "state", "choice", "parameter"),
    "available": ("period", "state", "choice"),
    "terminal": ("state", "parameter"),
}
NAMES = (*AXES, "discount", "horizon", "parameters", "choices", "states")
_MOST_NESTED = 4  # levels of groups that are searched for the arrays
_OPTIONAL_AXES = {"period": ("transitions", "features", "available"), "parameter": ("terminal",)}


def _in_sequence(parts: Mapping[str, Any], name: str) -> list[Any]:
    """Return as a list the values of a group whose members are numbered from 0 or from 1."""
    numbers = sorted(int(key) for key in parts if key.isdecimal())
    if not parts or numbers not in (list(range(len(parts))), list(range(1, len(parts) + 1))):
        raise InputError(
            f"the parts of {name} must be numbered 0, 1, ... in order, but they are {listing(parts)}."
        )
    items = [parts[key] for key in sorted(parts, key=int)]
    return [_in_sequence(item, name) if isinstance(item, dict) else item for item in items]


def _alike(entries: Mapping[str, Entry], name: str) -> list[str]:
    """Return the entry with this name or, if there is none, those that differ from it only in case."""
    return [name] if name in entries else [key for key in entries if key.casefold() == name.casefold()]


def _follow(entries: Mapping[str, Entry], stored: str) -> tuple[str, Mapping[str, Entry], str]:
    """Follow a path such as model.P or model/P. Return its groups, the last one's entries, and the name."""
    head, *rest = re.split(r"[./]", stored.lstrip("/"), maxsplit=1)
    if stored in entries or not rest or head not in entries:
        return "", entries, stored if stored in entries else stored.lstrip("/")
    prefix, inner, name = _follow(entries[head].members(), rest[0])
    return f"{head}.{prefix}", inner, name


def _homes(
    entries: Mapping[str, Entry], marks: Collection[str], depth: int = 0
) -> dict[str, Mapping[str, Entry]]:
    """Return the outermost groups or structs that hold an entry named in `marks`.

    The result maps each one's path, such as "model.", to its entries.
    """
    for mark in marks:
        prefix, inner, name = _follow(entries, mark)
        if _alike(inner, name):
            return {prefix: inner}
    return {
        f"{name}.{prefix}": inner
        for name, entry in (entries.items() if depth < _MOST_NESTED else ())
        for prefix, inner in _homes(entry.members(), marks, depth + 1).items()
    }


def _loaders(
    entries: Mapping[str, Entry], name: str, stored: str
) -> list[tuple[list[str], Callable[[], Any]]]:
    """Return each way in which `entries` hold the model's array `name` under the path `stored`.

    A way is the paths of the entries that it uses, and a function that loads them.
    """
    prefix, entries, stored = _follow(entries, stored)
    ways = [([prefix + key], entries[key].load) for key in _alike(entries, stored)]
    # Files without groups hold their parts side by side, as transitions_0 or states_age.
    part = r"(\d+)" if name == "transitions" else r"(.+)" if name == "states" else r"(?!)"
    if parts := {m[1]: key for key in entries if (m := re.fullmatch(rf"{re.escape(stored)}[_/]{part}", key))}:
        paths = [prefix + key for key in parts.values()]
        ways.append((paths, lambda: {label: entries[key].load() for label, key in parts.items()}))
    return ways


def _load(
    path: Path, names: Collection[str], renamed: Mapping[str, str], marks: Collection[str]
) -> tuple[dict[str, Any], list[str], bool]:
    """Return the values found for `names`, the file's unused names, and whether MATLAB wrote it.

    `renamed` has the file's own name for some. They are sought at the top of the file, and in the group or
    struct that holds one of `marks`.
    """
    found: dict[str, Any] = {}
    with open_arrays(path) as file:
        homes = _homes(file.entries, marks)
        if len(homes) > 1:
            raise InputError(
                f"{path}: {listing([prefix[:-1] for prefix in homes])} could each hold the arrays. Keep one, "
                "or for a model name its features, as in "
                f"arrays.features = {quoted(next(iter(homes)) + 'features')}."
            )
        homes |= {"": file.entries}
        unused = dict.fromkeys(prefix + key for prefix, entries in homes.items() for key in entries)
        for name in names:
            stored = renamed.get(name, name)
            ways = [
                ([prefix + key for key in keys], load)
                for prefix, entries in homes.items()
                for keys, load in _loaders(entries, name, stored)
            ]
            taken = [key for keys, _ in ways for key in keys]
            if len(ways) > 1:
                raise InputError(f"{path}: {listing(taken)} cannot all be {name}. Keep one.")
            if ways:
                found[name] = ways[0][1]()
            elif name in renamed:
                raise InputError(f"{path} has no array {quoted(stored)}. {suggest(stored, unused)}")
            # An entry counts as used if it was taken, or is a group that holds one that was.
            unused = {
                key: None for key in unused if not any(f"{used}.".startswith(f"{key}.") for used in taken)
            }
    return found, list(unused), file.matlab


def _vector(name: str, value: Any) -> np.ndarray:
    """Return a list of numbers or names as a vector, whether it was stored as a row, a column or a cell."""
    array = np.asarray(value)
    if sum(size > 1 for size in array.shape) > 1:
        raise InputError(f"{name} must be a list, but its shape is {array.shape}.")
    if array.dtype == object:
        if any(np.size(item) != 1 for item in array.flat):
            raise InputError(f"{name} must be a list of single numbers or names.")
        array = np.array([np.asarray(item).item() for item in array.flat])
    if array.dtype.kind == "S":
        array = np.char.decode(array, errors="replace")
    # MATLAB pads the rows of a character array with blanks.
    return np.char.rstrip(array.ravel()) if array.dtype.kind == "U" else array.ravel()


def _scalar(name: str, value: Any) -> Any:
    if np.size(value) != 1:
        raise InputError(f"{name} must be one number, but its shape is {np.shape(value)}.")
    return _vector(name, value).item()


def _reordered(name: str, array: np.ndarray, axes: list[str], matlab: bool) -> np.ndarray:
    """Return an array in the model's order of axes, from the file's `axes`.

    MATLAB drops trailing axes of length one, so those are put back first.
    """
    order = [axis for axis in AXES[name] if axis in axes or name not in _OPTIONAL_AXES.get(axis, ())]
    if sorted(axes) != sorted(order):
        raise InputError(f"axes.{name} must list {order} in the file's order, but it is {axes}.")
    if matlab:
        array = array.reshape(array.shape + (1,) * (len(axes) - array.ndim))
    if array.ndim != len(axes):
        raise InputError(f"axes.{name} names {len(axes)} axes, but the array's shape is {array.shape}.")
    return array.transpose([axes.index(axis) for axis in order])


def _matrices(value: Any, axes: list[str] | None, matlab: bool) -> Any:
    """Return transitions as one array, or as lists of matrices by choice, or by period and choice.

    `value` is one array, a group of numbered matrices or a MATLAB cell. `axes` is the file's order of axes,
    if the user gave it.
    """
    if isinstance(value, dict):
        value = _in_sequence(value, "transitions")
    elif isinstance(value, np.ndarray) and value.dtype == object:
        value = value.ravel().tolist() if 1 in value.shape else value.tolist()
    if not isinstance(value, list):
        if axes is None or sparse.issparse(value):
            return value
        return _reordered("transitions", value, axes, matlab)
    if axes is None or axes == list(AXES["transitions"][-len(axes) :]):
        return value
    if axes[-2:] != ["next_state", "state"] or axes[:-2] not in (["choice"], ["period", "choice"]):
        raise InputError(
            'axes.transitions of separate matrices must end in "choice" and then their two axes.'
        )
    return [[matrix.T for matrix in item] if isinstance(item, list) else item.T for item in value]


def _arrays(found: Mapping[str, Any], axes: Mapping[str, list[str]], matlab: bool) -> dict[str, Any]:
    """Return the model's numerical arrays that were found, with their axes in the model's order."""
    arrays = {}
    for name in AXES.keys() & found.keys():
        value = found[name]
        if name == "transitions":
            arrays[name] = _matrices(value, axes.get(name), matlab)
            continue
        array = np.asarray(value.toarray() if sparse.issparse(value) else value)
        if name in axes:
            array = _reordered(name, array, axes[name], matlab)
        elif matlab and name == "features" and array.ndim == 2:
            array = array[..., None]
        elif matlab and name == "terminal" and 1 in array.shape:
            array = array.ravel()
        arrays[name] = array
    return arrays


def _staying(features: np.ndarray) -> list[sparse.csr_array]:
    """Return transitions that go nowhere, to be replaced by estimates."""
    n_states, n_choices = features.shape[-3:-1] if features.ndim > 2 else (1, 2)
    return [sparse.eye_array(n_states, format="csr")] * n_choices


def read_model_file(folder: Path, keys: ModelFileKeys, place: str, estimated: bool) -> Model:
    """Return the model in `keys.file`. It needs no transitions if they are to be `estimated`.

    The path is relative to `folder`. `place` names the specification's table in messages.
    """
    path = beside(folder, keys.file, f"{place}: file")
    check_keys(keys.arrays, NAMES, f"{place}: arrays")
    check_keys(keys.axes, AXES, f"{place}: axes")
    given = keys.model_dump(exclude={"file", "arrays", "axes"}, exclude_none=True)
    names = [name for name in NAMES if name not in given]
    found, unused, matlab = _load(path, names, keys.arrays, [keys.arrays.get("features", "features")])
    for name in ("features", "discount") if estimated else ("features", "discount", "transitions"):
        if name not in found | given:
            remedy = f'Name it in [model] with arrays.{name} = "..."'
            if name == "discount":
                remedy += ", or give discount = 0.95 there"
            raise InputError(f"{path} has no array {name!r}. {remedy}. {suggest(name, unused)}")
    if unused := [name for name in unused if name.rpartition(".")[2] not in given]:
        log.warning(
            "%s: %s not read. If the model needs one, name it in [model], as in arrays.available = %s.",
            *(path, listing(unused), quoted(unused[0])),
        )

    with at(str(path)):
        arguments = _arrays(found, keys.axes, matlab)
        arguments |= {name: _scalar(name, found[name]) for name in ("discount", "horizon") if name in found}
        arguments |= {
            name: _vector(name, found[name]).tolist() for name in ("parameters", "choices") if name in found
        }
        if "states" in found:
            if not isinstance(found["states"], dict):
                raise InputError(
                    "states must be a group or struct of variables, or arrays such as states_age."
                )
            arguments["states"] = {name: _vector(name, values) for name, values in found["states"].items()}
        arguments.setdefault("transitions", _staying(arguments["features"]))
    try:
        return Model(**arguments, **given)
    except InputError as error:
        # A message starts with the argument at fault, which came from either the specification or the file.
        if re.split(r"\W", str(error))[0] in given:
            raise InputError(f"{place}: {error}") from None
        hint = ""
        if re.search("shape|transposed|sums to", str(error)):
            hint = (
                " If the file orders an array's axes otherwise, say how in [model], as in "
                'axes.transitions = ["state", "next_state", "choice"].'
            )
        raise InputError(f"{path}: {error}{hint}") from None


def read_changed_arrays(path: Path) -> dict[str, Any]:
    """Return the arrays that a counterfactual's file replaces."""
    found, unused, matlab = _load(path, ARRAYS, {}, ARRAYS)
    if unused:
        raise InputError(f"{path} may hold only {', '.join(ARRAYS)}, but it also holds {listing(unused)}.")
    with at(str(path)):
        return _arrays(found, {}, matlab)

"""Writes a run's draws in the formats that other programs read. docs/results.md describes each file."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from parddc import __version__
from parddc.errors import InputError
from parddc.inference.predictions.entries import check_comparable
from parddc.inference.predictions.pointwise import pointwise_log_likelihood
from parddc.inference.predictions.unit_types import posterior_types
from parddc.inference.summaries.posterior import Posterior
from parddc.report.formats.escape import for_csv, no_formula, without_controls
from parddc.report.formats.mat_names import cell_array
from parddc.report.formats.tables import check_format
from parddc.store.folder import RAW_NAMES, RunFolder
from parddc.support.new_files import new_file, refuse_existing
from parddc.support.words import plural, quoted

if TYPE_CHECKING:
    from xarray import Dataset

ENDINGS = {"netcdf": ".nc", "csv": ".csv", "mat": ".mat"}
MAT_BYTES = 2**31  # what one variable of a MAT file may hold


def _log_likelihood(folder: RunFolder) -> "Dataset":
    """Return the group that ArviZ's `loo` reads, with what it covers and what each entry is."""
    import xarray

    values, draws, entries, covers = pointwise_log_likelihood(folder)
    each, labels = entries.dimension, entries.labels
    if labels.dtype == object:
        labels = np.array([without_controls(label) for label in labels], object)
    coordinates: dict[str, Any] = {"chain": np.arange(len(values)), "draw": draws, each: labels}
    if entries.clusters is not None:
        coordinates["cluster"] = each, entries.clusters[entries.source]
    words = {"covers": covers, "entry": entries.description}
    if entries.cautions:
        words["cautions"] = " ".join(entries.cautions)
    words = {key: without_controls(text) for key, text in words.items()}
    return xarray.Dataset({"choices": (("chain", "draw", each), values, words)}, coordinates, words)


def _netcdf(posterior: Posterior, path: Path, log_likelihood: bool) -> None:
    """Write the run's groups as a NetCDF file, in the layout that ArviZ reads."""
    import xarray

    folder = posterior.folder
    model = folder.target.model
    groups = {name: node.to_dataset() for name, node in folder.tree().children.items()}
    axes = ("period", "state", "choice")[-len(model.shape) :]
    labels = {axis: np.arange(size) for axis, size in zip(axes, model.shape, strict=True)}
    groups["observed_data"] = xarray.Dataset(
        {"counts": (axes, folder.target.observations.frequencies)}, labels | {"choice": list(model.choices)}
    )
    if log_likelihood:
        groups["log_likelihood"] = _log_likelihood(folder)
    for name, group in groups.items():
        # NetCDF has no type for NumPy's own strings.
        words = {axis: group[axis].astype(object) for axis in group.coords if group[axis].dtype.kind in "TU"}
        groups[name] = group.assign_coords(words).assign_attrs(
            inference_library="parddc", inference_library_version=__version__
        )
    # Built in memory, since the HDF5 library does not survive a full disk.
    path.write_bytes(xarray.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf"))


def _csv(values: Mapping[str, np.ndarray], path: Path) -> None:
    """Write each quantity's draws (chain, draw) as a column of a CSV file, one chain after another."""
    import pandas

    shape = values["m"].shape
    # A quantity may itself be called "draw".
    dot = "." if {"chain", "draw"} & values.keys() else ""
    header = [f"{dot}chain", f"{dot}draw", *map(for_csv, values)]
    with path.open("w", encoding="utf-8", newline="") as file:
        for chain in range(shape[0]):
            columns = [chain, np.arange(shape[1]), *(draws[chain] for draws in values.values())]
            pandas.DataFrame(dict(enumerate(columns))).to_csv(
                file, header=False if chain else header, index=False, lineterminator="\n"
            )


def _types(columns: list[tuple[str, list]], path: Path) -> None:
    """Write the units' chances of the hidden types as CSV, and warn of any id that had to be escaped."""
    import pandas

    cells = [
        [no_formula(without_controls(x)) if isinstance(x, str) else x for x in own] for _, own in columns
    ]
    for (name, values), written in zip(columns, cells, strict=True):
        pairs = zip(values, written, strict=True)
        if changed := [(old, new) for old, new in pairs if isinstance(old, str) and old != new]:
            logging.getLogger("parddc").warning(
                "A spreadsheet would run or garble %s of %s, so %s is written as %s. Allow for that when you "
                "join the file to the panel.",
                *(plural(len(changed), "value"), quoted(name), *map(quoted, changed[0])),
            )
    header = [for_csv(name) for name, _ in columns]
    pandas.DataFrame(dict(enumerate(cells))).to_csv(path, header=header, index=False, lineterminator="\n")


def _mat(posterior: Posterior, path: Path) -> None:
    """Write the draws, the prior's draws and the counts as a MAT file."""
    from scipy.io import savemat

    folder, values = posterior.folder, posterior.values
    model, count = folder.target.model, folder.n_chains * folder.n_draws
    widths = (len(values), sum(part.size for part in folder.draws(0, slice(1))[1:]))
    if (size := 8 * count * max(widths)) >= MAT_BYTES:
        raise InputError(
            f"The draws take {size / 1e9:.1f} GB, but a MAT file holds at most 2 GB in one variable. "
            "Export to NetCDF, which MATLAB reads with ncread."
        )
    absent = np.full(len(posterior.prior.get("m", ())), np.nan)
    statistics = folder.block(groups=("sample_stats",))
    contents: dict[str, Any] = {
        "draws": np.column_stack([draws.ravel() for draws in values.values()]),
        "chain": np.repeat(np.arange(folder.n_chains, dtype=float), folder.n_draws),
        "prior": np.column_stack([posterior.prior.get(name, absent) for name in values]),
        "sample_stats": {
            key.partition("/")[2]: part.ravel().astype(float) for key, part in statistics.items()
        },
        "raw": {
            name.removeprefix("raw_"): part
            for name, part in zip(RAW_NAMES, folder.draws()[1:], strict=True)
            if part.size
        },
        "counts": folder.target.observations.frequencies.astype(float),
    }
    with path.open("wb") as file:
        savemat(file, contents, oned_as="column")
        labels = {"names": tuple(values), "parameters": model.parameters, "choices": model.choices}
        file.writelines(cell_array(variable, names) for variable, names in labels.items())


def _format(out: Path | None, format: str | None) -> str:
    """Return the format to write, from the one stated and the file's ending, which must agree."""
    implied = next((name for name, end in ENDINGS.items() if out and out.suffix.lower() == end), None)
    if format is None:
        if out and not implied:
            raise InputError(f"The name {out} does not say the format. End it in .nc, .csv or .mat.")
        return implied or "netcdf"
    check_format(format, list(ENDINGS))
    if implied not in (None, format):
        raise InputError(f"The format is {format}, but {out} is named as a {implied} file. Change either.")
    return format


def export(
    posterior: Posterior,
    out: Path | None,
    format: str | None,
    prior: bool,
    log_likelihood: bool = False,
    types: bool = False,
    comparable_to: RunFolder | None = None,
) -> Path:
    """Write a new file, by default in the run's folder, and return its path.

    The options are those of `Run.export`.
    """
    folder = posterior.folder
    if out and out.is_dir():
        raise InputError(f"{out} is a folder. Name a file, such as {out / 'draws.nc'}.")
    format = _format(out, format or ("csv" if types and not out else None))
    if types and (prior or format != "csv"):
        raise InputError("types are a CSV file of their own. Ask for no other format, and not for the prior.")
    if prior and format != "csv":
        raise InputError(f"prior is for CSV files alone: a {format} file holds the prior's draws anyway.")
    if log_likelihood and format != "netcdf":
        raise InputError(f"log_likelihood is for NetCDF files alone, but the format is {format}.")
    if comparable_to is not None:
        if not log_likelihood:
            raise InputError("comparable_to checks the entries of log_likelihood. Ask for that too.")
        check_comparable(folder, comparable_to)
    if not folder.n_draws or (prior and not posterior.prior):
        lacking = "no draws of the prior until it finishes" if folder.n_draws else "no draws yet"
        raise InputError(f"The run at {folder.path} has {lacking}. Wait for it, or resume it.")
    stem = "prior" if prior else "draws"
    path = out or folder.path / f"{'types' if types else stem}{ENDINGS[format]}"
    refuse_existing(path)
    with new_file(path) as temporary:
        if types:
            _types(posterior_types(folder), temporary)
        elif format == "csv":
            drawn = {
                name: posterior.prior[name][None] for name in posterior.values if name in posterior.prior
            }
            _csv(drawn if prior else posterior.values, temporary)
        elif format == "mat":
            _mat(posterior, temporary)
        else:
            _netcdf(posterior, temporary, log_likelihood)
    if not folder.finished:
        logging.getLogger("parddc").warning(
            "The run has not finished. The file has its %s draws a chain so far.", f"{folder.n_draws:,}"
        )
    return path

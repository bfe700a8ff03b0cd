"""Reads a specification: one TOML file that names a model, its data, the prior and what to estimate."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parddc.data.files import beside
from parddc.data.keys import DataKeys, parsed_laws
from parddc.data.observed import Data, describe_choices
from parddc.data.reading import load_data, log, with_data
from parddc.errors import InputError
from parddc.likelihood.solver import solve
from parddc.model.building.points import on_grid
from parddc.model.building.templates import Template
from parddc.model.labels import check_name
from parddc.model.model import Model
from parddc.model.parts.possible import real_cells
from parddc.outcomes.counterfactuals.counterfactual import Counterfactual
from parddc.outcomes.counterfactuals.scenario import counterfactual_from_table
from parddc.outcomes.kinds import outcome_from_table
from parddc.sampler.prior import Prior
from parddc.sampler.settings import Settings
from parddc.shocks.families import mixture_of
from parddc.spec.document import PARAMETER_KEYS, read_document
from parddc.spec.keys import PopulationKeys, ShockKeys, SimulateKeys
from parddc.spec.model_files import read_changed_arrays
from parddc.spec.model_table import estimates_increments, model_from_table, with_estimated_increments
from parddc.spec.static_table import is_static, static_from_document
from parddc.spec.user_code import UserCode
from parddc.support.checks import at, check_keys
from parddc.support.keys import parse
from parddc.support.words import quoted


@dataclass
class Specification:
    """Holds a specification that has been read and checked."""

    model: Model  # with the outcomes of [outcomes], and its transitions estimated
    data: Data | None
    prior: dict[str, Any]
    parameters: dict[str, Any]
    counterfactuals: dict[str, Counterfactual]
    settings: Settings
    simulation: dict[str, Any] | None  # keywords of `simulate`
    document: dict[str, Any]  # the tables as written, with estimated increments in place of "estimate"
    increment_counts: list[float] | None = None  # the moves behind increments = "estimate"


def _true_values(keys: PopulationKeys | SimulateKeys, model: Model, place: str) -> dict[str, Any]:
    """Return the `theta` and `shocks` that a table states, as keywords of `solve` and `simulate`."""
    shocks = None if keys.shocks is None else parse(ShockKeys, keys.shocks, f"{place}: shocks")
    with at(place):
        return {"theta": model.theta_vector(keys.theta), "shocks": shocks and mixture_of(**dict(shocks))}


def _population(table: Mapping[str, Any], model: Model, path: Path) -> Data:
    """Return the counts of `[data.population]`: so many choices a state, in their true proportions."""
    if others := [key for key in table if key != "population"]:
        raise InputError(f"{path}: [data.population] replaces a data file, so remove {', '.join(others)}.")
    place = f"{path}, [data.population]"
    keys = parse(PopulationKeys, table["population"], place)
    values = _true_values(keys, model, place)
    with at(place):
        counts = keys.per_state * solve(model, **values).ccp * real_cells(model.available, model.possible)
        counts = model.check_counts(counts)
    data = Data(counts, None, f"Population counts: {describe_choices(model, counts)}.")
    log.info("%s", data.description)
    return data


def _data_file(table: Mapping[str, Any], path: Path) -> tuple[Path, DataKeys]:
    """Return the path that `[data]` names, and its other keys."""
    place = f"{path}, [data]"
    keys = parse(DataKeys, {key: value for key, value in table.items() if key != "path"}, place)
    if "path" not in table:
        raise InputError(
            f'{place} needs the key path, as in path = "panel.csv", or a table [data.population].'
        )
    return beside(path.parent, table["path"], f"{place}: path"), keys


def _outcomes(document: Mapping[str, Any], model: Model, path: Path, code: UserCode) -> dict[str, Any]:
    """Return the outcomes of `[outcomes]` by name, whether declared or written in Python."""
    outcomes = {}
    for name, table in document.get("outcomes", {}).items():
        check_name(name, f"{path}, [outcomes]")
        place = f"{path}, [outcomes.{name}]"
        if isinstance(table, dict) and "python" in table:
            check_keys(table, ["python"], place)
            outcomes[name] = code.outcome(table["python"], f"{place}: python")
        else:
            value = table.get("value") if isinstance(table, dict) else None
            if isinstance(value, str) and ":" in value and value not in model.states:
                table = table | {"value": code.outcome(value, f"{place}: value")}
            outcomes[name] = outcome_from_table(table, model, place)
    return outcomes


def _counterfactuals(document: Mapping[str, Any], model: Model, path: Path) -> dict[str, Counterfactual]:
    """Return the counterfactuals of `[counterfactuals]` by name."""

    def read_arrays(name: str) -> dict[str, Any]:
        return read_changed_arrays(beside(path.parent, name, "file"))

    counterfactuals = {}
    for name, table in document.get("counterfactuals", {}).items():
        check_name(name, f"{path}, [counterfactuals]")
        place = f"{path}, [counterfactuals.{name}]"
        counterfactuals[name] = counterfactual_from_table(table, model, place, read_arrays)
    return counterfactuals


def _sampling_tables(document: Mapping[str, Any], model: Model, path: Path) -> Settings:
    """Check the tables about sampling, as far as that needs no data, and return the settings."""
    prior, parameters, sampler = (document.get(name, {}) for name in ("prior", "parameters", "sampler"))
    check_keys(parameters, model.parameters, f"{path}, [parameters]")
    for name, table in parameters.items():
        if not isinstance(table, dict):
            raise InputError(
                f"{path}, [parameters]: write {name} = {{ fixed = {quoted(table)} }} to hold it at a value, "
                f"or {name} = {{ prior = [[weight, mean, sd]] }}."
            )
        check_keys(table, PARAMETER_KEYS, f"{path}, [parameters]: {name}")
    with at(str(path)):
        Prior(**prior, parameters={name: t["prior"] for name, t in parameters.items() if "prior" in t})
    with at(f"{path}, [sampler]"):
        return Settings.of(sampler)


def _all_estimated(document: Mapping[str, Any]) -> bool:
    """Return whether `[transitions]` uses nothing of the model's own transitions.

    It does use them if it leaves out some variables or choices, keeps them where moves are lacking, or takes
    the support of a prior from them.
    """
    table = document.get("transitions")
    if isinstance(table, list) and len(table) == 1:
        table = table[0]
    if (
        not isinstance(table, Mapping)
        or "variables" in table
        or "after" in table
        or table.get("unvisited") == "model"
    ):
        return False
    on_a_support = table.get("sample") and table.get("estimate", "frequencies") == "frequencies"
    return not on_a_support or table.get("support", "model") != "model"


def read_model(path: str | Path) -> Model | None:
    """Return the model of `[model]` alone, with no data read or transitions estimated; None without it."""
    path = Path(path)
    document = read_document(path)
    if "model" not in document:
        return None
    if is_static(document):
        return static_from_document(document, path)[0]
    return model_from_table(document["model"], UserCode(path.parent), path, _all_estimated(document))


def read_estimands(path: str | Path, model: Model) -> tuple[dict[str, Any], dict[str, Counterfactual]]:
    """Return a file's `[outcomes]` and `[counterfactuals]` for `model`. Its other tables are not read."""
    path = Path(path)
    document = read_document(path)
    return _outcomes(document, model, path, UserCode(path.parent)), _counterfactuals(document, model, path)


def read_specification(path: str | Path, *, need_data: bool = True) -> Specification:
    """Read a specification and the files that it names.

    Without `need_data`, the data are read only to estimate transitions, and only if their file exists.
    """
    path = Path(path)
    document, code = read_document(path), UserCode(path.parent)
    if "model" not in document:
        raise InputError(f'{path} has no [model] table. Add one, with builtin = "rust" for example.')
    if is_static(document):
        model, data = static_from_document(document, path)
    else:
        model, data = model_from_table(document["model"], code, path, _all_estimated(document)), None
    if isinstance(model, Template) and "path" in document.get("data", {}):  # it has no parameters yet
        data = load_data(model, *_data_file(document["data"], path))
        model = data.model or model
    settings = _sampling_tables(document, model, path)
    by_keyword = estimates_increments(document["model"])
    estimated = by_keyword or "transitions" in document
    if estimated and not by_keyword:
        laws = parsed_laws(document["transitions"], f"{path}, [transitions]")

    table, increment_counts = document.get("data"), None
    if table is None and data is None and (need_data or estimated):
        raise InputError(f'{path} has no [data] table. Add one, with path = "panel.csv" for example.')
    if table is not None:
        if "population" in table:
            if estimated:
                raise InputError(f"{path}: [data.population] has no moves to estimate transitions from.")
            data = _population(table, model, path) if need_data else None
        elif data is None:
            file, keys = _data_file(table, path)
            # `simulate` may be about to write the file, from the transitions that the model states.
            stated = not by_keyword and "file" not in document["model"] and not file.exists()
            if need_data or (estimated and not stated):
                data = load_data(model, file, keys)
                model = data.model or model
            elif estimated:
                log.info("%s does not exist yet, so the model keeps its own transitions.", file)
    if data and by_keyword:
        model, counts = with_estimated_increments(on_grid(model), data, document.get("transitions", {}), path)
        assert model.builder is not None
        document["model"]["increments"], increment_counts = model.builder[1]["increments"], counts.tolist()
    elif data and estimated:
        from parddc.first_stages.estimation import estimate_with

        with at(f"{path}, [transitions]"):
            model = estimate_with(model, data, laws)
    if data:
        model, data = with_data(model, data)

    if outcomes := _outcomes(document, model, path, code):
        with at(str(path)):
            model = model.replace(outcomes=model.outcomes | outcomes)
    simulation = None
    if "simulate" in document:
        place = f"{path}, [simulate]"
        given = parse(SimulateKeys, document["simulate"], place)
        simulation = given.model_dump(exclude_unset=True) | _true_values(given, model, place)
    return Specification(
        model,
        data,
        document.get("prior", {}),
        document.get("parameters", {}),
        _counterfactuals(document, model, path),
        settings,
        simulation,
        document,
        increment_counts,
    )

"""Times a static logit from a long table to its estimates and standard errors, beside xlogit.

Both sides begin with the same DataFrame, and take turns in one process.
"""

import logging
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

import parddc
from benchmarks import public_data
from benchmarks.models.one_off import SWISS_MODES
from benchmarks.tables import table_of_cases
from benchmarks.timing import in_turns, spread

ROUNDS = 9
TOLERANCE = 1e-4  # between the two sides' estimates
COLUMNS = {"case": "case", "alternative": "alternative", "choice": "chosen"}


def swissmetro() -> tuple[pd.DataFrame, list[str]]:
    """Return the long table of the Swissmetro survey, and its attributes."""
    trips, parts = pd.read_csv(public_data.path("swissmetro.csv")), []
    for number, prefix in enumerate(SWISS_MODES.values()):
        pays = (trips["GA"] == 0) | (prefix == "CAR")  # an annual pass covers both railways
        columns = {"case": trips.index, "alternative": number, "chosen": trips["CHOICE"] == number + 1}
        columns |= {"time": trips[f"{prefix}_TT"] / 100, "cost": pays * trips[f"{prefix}_CO"] / 100}
        parts.append(pd.DataFrame(columns | {"open": trips[f"{prefix}_AV"]}))
    return pd.concat(parts).sort_values(["case", "alternative"], ignore_index=True), ["time", "cost"]


def simulated(cases: int = 100_000, alternatives: int = 4) -> tuple[pd.DataFrame, list[str]]:
    """Return a long table of logit choices by five normal attributes, and their names."""
    random, slopes = np.random.default_rng(0), {"a": -1.0, "b": 0.5, "c": 0.25, "d": -0.5, "e": 0.1}
    case, alternative = np.indices((cases, alternatives))
    attributes = {name: random.normal(size=case.shape) for name in slopes}
    values = 0.2 * alternative + sum(slopes[name] * attributes[name] for name in slopes)
    chosen = alternative == (values + random.gumbel(size=case.shape)).argmax(axis=1)[:, None]
    columns = {"case": case, "alternative": alternative, "chosen": chosen, **attributes}
    return pd.DataFrame({name: array.ravel() for name, array in columns.items()}), list(slopes)


def _ours(table: pd.DataFrame, attributes: list[str]) -> dict[str, float]:
    available = "open" if "open" in table else None
    fit = parddc.fit_logit(*parddc.static(table, **COLUMNS, available=available, generic=attributes))
    return dict(zip(fit.parameters, fit.theta, strict=True))


def _theirs(table: pd.DataFrame, attributes: list[str]) -> dict[str, float]:
    from xlogit import MultinomialLogit  # which only measuring needs

    columns = {
        "y": table["chosen"],
        "alts": table["alternative"],
        "ids": table["case"],
        "avail": table.get("open"),
    }
    model = MultinomialLogit()
    model.fit(table[attributes], varnames=attributes, **columns, fit_intercept=True, verbose=0)
    names = [name.replace("_intercept.", "asc_") for name in model.coeff_names]
    return dict(zip(names, model.coeff_, strict=True))


def _compare(table: pd.DataFrame, attributes: list[str]) -> dict[str, Any]:
    sides = {"parddc": partial(_ours, table, attributes), "xlogit": partial(_theirs, table, attributes)}
    ours, theirs = (fit() for fit in sides.values())
    np.testing.assert_array_less([abs(ours[name] - theirs[name]) for name in ours | theirs], TOLERANCE)
    seconds = in_turns(sides, ROUNDS)
    return {
        "choices": int(table["chosen"].sum()),
        "parameters": len(ours),
        "seconds": spread(seconds["parddc"]),
        "speed_up": spread(seconds["xlogit"] / seconds["parddc"]),
    }


def measure() -> dict[str, Any]:
    logging.getLogger("parddc").setLevel(logging.WARNING)
    cases = {"Swissmetro": _compare(*swissmetro()), "Simulated": _compare(*simulated())}
    return {"xlogit": version("xlogit"), "cases": cases}


def tabulate(figures: dict[str, Any]) -> str:
    columns = {
        "choices": "Choices",
        "parameters": "Parameters",
        "seconds": "CPU seconds",
        "speed_up": f"Times as fast as xlogit {figures['xlogit']}",
    }
    return table_of_cases("Table", columns, figures["cases"])

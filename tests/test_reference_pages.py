"""The reference pages name every key, command, flag and public name, and none that does not exist."""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest
from typer.main import get_command

import parddc
from parddc.cli.main import COMMANDS, app
from parddc.data.keys import DataKeys, TransitionKeys
from parddc.data.observed import Data
from parddc.likelihood.solver import Solution
from parddc.outcomes import kinds
from parddc.outcomes.counterfactuals import counterfactual
from parddc.report.bounds.sensitivity import Bounds
from parddc.report.figures.catalogue import Figures
from parddc.report.fits.comparison import Comparison
from parddc.report.fits.logit_fit import LogitFit
from parddc.report.fits.prediction import Prediction
from parddc.report.summaries.diagnosis import Diagnosis
from parddc.report.summaries.summary import Summary
from parddc.running.run import Run
from parddc.sampler.settings import Settings
from parddc.spec import document as specification_file
from parddc.spec import keys as schema
from parddc.spec import model_files

DOCS = Path(__file__).parents[1] / "docs"
CLASSES = {  # by heading, with the members that only the package itself uses
    "Model": (
        parddc.rust(),
        {"arguments", "builder", "check_counts", "theta_vector", "types", "nonlinear", "feature_nodes"}
        | {"first_stages", "given_transitions"}
        | {"choosers", "options", "kind", "no_sets", "joint", "payoff_cells", "particulars"},
    ),
    "StateSpace": (parddc.StateSpace, set()),
    "GameSpace": (parddc.GameSpace, {"index", "keys", "model"}),
    "Measurement": (parddc.Measurement("y", 0, lambda state: {}), set()),
    "Solution": (Solution, set()),
    "Data": (Data, {"moves", "unit_counts", "histories", "observed", "panel", "entries", "rows", "measured"}),
    "LogitFit": (LogitFit, set()),
    "Run": (Run, set()),
    "Prediction": (Prediction, set()),
    "Comparison": (Comparison, set()),
    "Summary": (Summary, set()),
    "Bounds": (Bounds, set()),
    "Diagnosis": (Diagnosis, set()),
    "Figures": (Figures, set()),
}


def sections(page):
    """The text under each heading."""
    parts = re.split(r"^##+ ", (DOCS / page).read_text(encoding="utf-8"), flags=re.M)
    return {part.partition("\n")[0].replace("`", ""): part for part in parts[1:]}


def first_cells(section, pattern=r"`(\w+)"):
    """The names that head the rows of a section's tables."""
    return {
        name for cell in re.findall(r"^\| (`.*?) \|", section, re.M) for name in re.findall(pattern, cell)
    }


def test_the_specification_page_lists_every_key():
    declared = kinds._KINDS.values()
    expected = {
        "[model]": {"builtin", "python", "file", "static"},
        "Keys beside file": set(schema.ModelFileKeys.model_fields) - {"file"},
        "Arrays of a file": set(model_files.NAMES),
        "[data]": {"path", *DataKeys.model_fields},
        "[data.population]": set(schema.PopulationKeys.model_fields),
        "[transitions]": set(TransitionKeys.model_fields),
        "[parameters]": set(specification_file.PARAMETER_KEYS),
        "[prior]": set(specification_file.PRIOR_KEYS),
        "[outcomes.NAME]": {
            "kind",
            "python",
            *(f.name for kind in declared for f in dataclasses.fields(kind)),
        },
        "[counterfactuals.NAME]": set(counterfactual.KEYS),
        "[sampler]": set(specification_file.SAMPLER_KEYS),
        "[simulate]": set(schema.SimulateKeys.model_fields),
        "Shocks": set(schema.ShockKeys.model_fields),
    }
    assert {name: first_cells(text) for name, text in sections("specification.md").items()} == expected
    tables = {name.strip("[]").split(".")[0] for name in expected if "[" in name}
    assert tables == set(specification_file.TABLES)


def test_the_specification_page_has_the_samplers_defaults():
    stated = re.findall(r"^\| `(\w+)` \|.*\| (\d+) \|$", sections("specification.md")["[sampler]"], re.M)
    defaults = {key: value for key, value in dataclasses.asdict(Settings()).items() if isinstance(value, int)}
    assert {key: int(value) for key, value in stated} == defaults


def flags(section):
    """Those in a command's usage line, its prose and its table, apart from examples of their values."""
    return set(re.findall(r"(?<![\w=-])--[a-z][a-z-]*", section))


def test_the_commands_page_lists_every_command_and_flag():
    commands = get_command(app).commands
    expected = {
        f"parddc {name}": {
            flag
            for option in commands[name].params
            for flag in (*option.opts, *option.secondary_opts)
            if flag.startswith("-")
        }
        for name in COMMANDS
    }
    assert {name: flags(text) for name, text in sections("commands.md").items()} == expected


def signatures(section):
    """What follows each name at the head of a row: its arguments in brackets, or nothing."""
    return dict(first_cells(section, r"`(\w+)(.*?)`"))


def as_documented(function):
    """A signature without annotations or `self`. A default that is a sequence is left out, as `...`."""
    parameters = [
        p.replace(annotation=p.empty, default=... if isinstance(p.default, tuple) else p.default)
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]
    return str(inspect.Signature(parameters)).replace("'", '"').replace("Ellipsis", "...")


def test_the_python_page_has_every_public_name_with_its_arguments():
    found = {}
    for heading, text in sections("python.md").items():
        found |= {} if heading in CLASSES else signatures(text)
    names = {name: getattr(parddc, name) for name in parddc.__all__}
    assert found == {name: "" if name.endswith("Error") else as_documented(it) for name, it in names.items()}


@pytest.mark.parametrize("heading", CLASSES)
def test_the_python_page_has_every_member_that_is_not_internal(heading):
    owner, internal = CLASSES[heading]
    names = {*dir(owner), *getattr(owner, "__dataclass_fields__", ())} - internal
    members = {name: getattr(owner, name, None) for name in names if not name.startswith("_")}
    expected = {name: as_documented(it) if callable(it) else "" for name, it in members.items()}
    assert signatures(sections("python.md")[heading]) == expected

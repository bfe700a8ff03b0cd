"""`help` on a public name explains each argument and the result, and its examples run."""

import doctest
import inspect
import re
import textwrap

import pytest

import parddc
from parddc.data.keys import DataKeys, TransitionKeys
from parddc.data.observed import Data
from parddc.inference.sets.exact import IdentifiedSet
from parddc.likelihood.solver import Solution
from parddc.outcomes.counterfactuals.counterfactual import ARRAYS, KEYS
from parddc.report.bounds.sensitivity import Bounds
from parddc.report.figures.catalogue import Figures
from parddc.report.fits.comparison import Comparison
from parddc.report.fits.logit_fit import LogitFit
from parddc.report.fits.logit_table import LogitSummary
from parddc.report.fits.prediction import Prediction
from parddc.report.summaries.diagnosis import Diagnosis
from parddc.report.summaries.summary import Summary
from parddc.running.run import Run
from parddc.shocks.families import FAMILIES
from parddc.spec.document import PARAMETER_KEYS, PRIOR_KEYS

NAMES = {name: getattr(parddc, name) for name in parddc.__all__}
RETURNED = (Run, Bounds, Summary, Diagnosis, Figures, LogitSummary, LogitFit, Solution, Data, IdentifiedSet)
RETURNED += (Prediction, Comparison)
INTERNAL = {"arguments", "builder", "check_counts", "theta_vector", "moves", "unit_counts"}
INTERNAL |= {"types", "histories", "observed", "nonlinear", "feature_nodes", "panel", "first_stages"}
INTERNAL |= {"given_transitions", "entries", "rows", "measured"}
INTERNAL |= {"choosers", "options", "kind", "no_sets", "joint", "payoff_cells", "particulars"}


def public(names):
    return {name for name in names if not name.startswith("_")} - INTERNAL


def methods(*owners):
    return {
        f"{owner.__name__}.{name}": getattr(owner, name)
        for owner in owners
        for name in sorted(public(vars(owner)))
        if inspect.isfunction(getattr(owner, name))
    }


CALLED = {name: it for name, it in NAMES.items() if not name.endswith("Error")}
CALLED |= methods(parddc.Model, parddc.StateSpace, *RETURNED)


def section(thing, heading):
    """What is indented under a heading of the docstring."""
    found = re.search(rf"^{heading}:\n((?:    .*\n|\n)+)", inspect.cleandoc(thing.__doc__) + "\n", re.M)
    return textwrap.dedent(found[1]) if found else ""


def entries(text):
    """The text of each `name: ...` at the margin, with the lines indented under it."""
    return dict(re.findall(r"^\**(\w[\w, ]*): (.+\n(?:    .*\n)*)", text, re.M))


def named(text):
    """The names that have entries, where several may share one."""
    return {name for names in entries(text) for name in names.split(", ")}


@pytest.mark.parametrize("name", CALLED)
def test_each_argument_has_its_own_entry_and_nothing_else_does(name):
    arguments = [argument for argument in inspect.signature(CALLED[name]).parameters if argument != "self"]
    assert list(entries(section(CALLED[name], "Args"))) == arguments


@pytest.mark.parametrize("name", CALLED)
def test_the_result_is_stated(name):
    it = CALLED[name]
    assert section(it, "Returns") or (inspect.isclass(it) and section(it, "Attributes"))


@pytest.mark.parametrize("owner", [parddc.Model, *RETURNED])
def test_each_attribute_has_an_entry_and_nothing_else_does(owner):
    it = parddc.rust() if owner is parddc.Model else owner
    members = public([*dir(it), *getattr(owner, "__dataclass_fields__", ())])
    attributes = {name for name in members if not inspect.isfunction(getattr(owner, name, None))}
    assert named(section(owner, "Attributes")) == attributes


@pytest.mark.parametrize(
    ("name", "argument", "keys"),
    [
        ("sample", "prior", PRIOR_KEYS),
        ("sample", "parameters", PARAMETER_KEYS),
        ("sample", "counterfactuals", {*KEYS, *ARRAYS} - {"file"}),
        ("read_data", "keys", DataKeys.model_fields),
        ("estimate_transitions", "keys", TransitionKeys.model_fields.keys() - {"estimate"}),
    ],
)
def test_each_key_has_an_entry_and_nothing_else_does(name, argument, keys):
    below = entries(section(CALLED[name], "Args"))[argument].partition("\n")[2]
    assert named(textwrap.dedent(below)) == set(keys)


@pytest.mark.parametrize(
    ("name", "argument", "words"),
    [
        ("sample", "prior", FAMILIES),
        ("fit_logit", "keys", DataKeys.model_fields),
        ("logit_summary", "keys", DataKeys.model_fields),
        ("Model.replace", "changes", inspect.signature(parddc.Model).parameters),
    ],
)
def test_an_entry_lists_all_that_it_accepts(name, argument, words):
    assert set(words) <= set(re.findall(r"\w+", entries(section(CALLED[name], "Args"))[argument]))


def test_each_public_name_and_main_method_has_an_example():
    wanted = NAMES | methods(parddc.Model, parddc.StateSpace, Run, Summary, Diagnosis)
    assert [name for name, it in wanted.items() if ">>> " not in section(it, "Example")] == []


def run_example(thing, names):
    """Run a docstring's example among `names`, and return those with what it defined."""
    test = doctest.DocTestParser().get_doctest(thing.__doc__ or "", names, thing.__qualname__, None, 0)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert not runner.run(test, out=report.append, clear_globs=False).failed, "".join(report)
    return test.globs


def run_examples(thing, names):
    """The example of a method continues that of its class."""
    names = run_example(thing, names)
    for method in methods(thing).values() if inspect.isclass(thing) else ():
        run_example(method, names)
    return names


@pytest.mark.parametrize("name", NAMES)
def test_the_examples_of_a_public_name_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(NAMES[name], {"parddc": parddc})


def test_the_examples_of_a_run_and_of_other_results_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"parddc": parddc}
    for owner in RETURNED:
        names = run_examples(owner, names)

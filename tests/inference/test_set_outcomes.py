"""The likelihood sets of paths, formulas and elasticities."""

import numpy as np
import pytest

import parddc
from parddc.inference.sets import searching
from parddc.inference.sets.stored import credible_sets
from parddc.likelihood.solver import Solver
from parddc.model.parameters.draws import Draws
from parddc.outcomes.of_draws import Quantities
from parddc.store.folder import RunFolder
from tests.sensitivity.workers import POLICIES, outcomes_of, sample_of


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    model, data = sample_of("infinite")
    kept = {
        name: outcomes_of("infinite")[name] for name in ("response", "years", "outlay", "path", "per_year")
    }
    years = parddc.logit_summary(model, data, POLICIES).to_dict()["quantities"]["years"]["estimate"]
    model = model.replace(outcomes=kept | {"pole": parddc.Derived(f"1 / (years - {years})")})
    out, policies = tmp_path_factory.mktemp("sets") / "run", {"grant": POLICIES["grant"]}
    parddc.sample(
        model, data, counterfactuals=policies, out=out, chains=1, warmup=100, draws=300, progress=False
    )
    return RunFolder(out)


def test_ends_lie_beyond_the_draws_and_are_attained_inside_the_set(folder, monkeypatch):
    monkeypatch.setattr(searching, "BUDGET", 4e6)
    names, target = ["response", "per_year", "grant.path_2.change"], folder.target
    sets = credible_sets(folder, names=names)
    quantities = Quantities(target.model, folder.estimands, target.family)
    for name in names:
        entry = sets.by_quantity[name]
        assert (
            entry["likelihood"][0]
            < entry["likelihood_draws"][0]
            < entry["likelihood_draws"][1]
            < entry["likelihood"][1]
        )
        for value, record in zip(entry["likelihood"], sets.points[name], strict=True):
            point = Draws(target.family, *(np.array([record[field]]) for field in Draws._fields[1:]))
            assert quantities.scalars(point, [name])[name] == pytest.approx([value], rel=1e-6)
            assert (
                Solver(target.model, target.counts).solve_many(point).loglik >= sets.likelihood_bound - 1e-6
            )
    summary = parddc.open_run(folder.path).summary(quantities=names).to_dict()["quantities"]
    for name in names:
        own = summary[name]["identified_set"]
        robust, (lower, upper) = own["robust"], own["likelihood"]
        assert robust["lower"] <= lower < upper <= robust["upper"] and robust["clusters"] > 100


def test_paths_are_left_out_and_a_denominator_of_both_signs_leaves_no_bound(folder, monkeypatch):
    monkeypatch.setattr(searching, "BUDGET", 1000)
    sets = credible_sets(folder, level=0.9).by_quantity
    assert "grant.years.change" in sets and not any("path" in name for name in sets)
    assert sets["pole"]["status"]["likelihood"] == ["unbounded"] * 2
    assert "unbounded" not in sets["per_year"]["status"]["likelihood"]

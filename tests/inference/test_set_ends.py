"""What a likelihood set's ends promise: what they are sets for, and what attains them."""

import json

import numpy as np
import pytest

import parddc
from parddc.inference.sets.stored import credible_sets
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.of_draws import Quantities
from parddc.store.folder import RunFolder
from tests.real_runs import command, counts, machine, sample

HALF = {"half": {"scale": {"cost": 0.5}}}
MODEL = machine(outcomes={"rate": parddc.ChoiceShare(1), "ratio": parddc.Ratio("wear", "odd")})
DATA = counts(40, (2.0, 0.4, 0.1))


def sets(summary, key="identified_set"):
    return {name: q[key] for name, q in summary.to_dict()["quantities"].items() if q["identified_set"]}


@pytest.fixture(scope="module", params=["gumbel", "logit"])
def run(request, tmp_path_factory):
    out = tmp_path_factory.mktemp("ends") / "run"
    return sample(DATA, MODEL, out=out, draws=400, counterfactuals=HALF, prior={"family": request.param})


def test_a_set_is_the_same_whatever_else_is_asked(run):
    more = run.counterfactual(HALF | {"dear": {"scale": {"cost": 2}}}, quantities=["half.rate", "dear.rate"])
    alone = run.counterfactual(HALF, quantities="half.rate")
    assert list(sets(alone)) == ["half.rate"]
    assert sets(more)["half.rate"] == sets(alone)["half.rate"] == sets(run.summary())["half.rate"]
    assert sets(run.counterfactual({"half": {"scale": {"cost": 2}}}, quantities="half.rate")) == {
        "half.rate": sets(more)["dear.rate"]
    }


def test_more_effort_looks_at_an_end_again_and_never_moves_it_inwards(run):
    folder = RunFolder(run.path)
    values = {"rate": dict(folder.scalars())["rate"]}
    found = [credible_sets(folder, 0.9, values=values, effort=e).by_quantity["rate"] for e in (1, 2, 4)]
    lows, highs = np.array([entry["likelihood"] for entry in found]).T
    assert (np.diff(lows) <= 0).all() and (np.diff(highs) >= 0).all()
    assert highs[-1] - lows[-1] > highs[0] - lows[0]


def test_the_reported_parameters_and_shocks_attain_each_end(run):
    summary = run.summary().to_dict()
    mixture = parddc.Mixture if summary["family"] == "gumbel" else parddc.LogitMixture
    entry = summary["quantities"]["half.rate"]["identified_set"]
    for end, point in zip(entry["likelihood"], entry["points"], strict=True):
        theta, shocks = point["parameters"], mixture(**point["shocks"])
        assert parddc.log_likelihood(MODEL, DATA, theta, shocks) == pytest.approx(point["loglik"], abs=1e-4)
        assert point["loglik"] >= summary["likelihood_bound"]
        halved = parddc.solve(MODEL, theta | {"cost": theta["cost"] / 2}, shocks)
        assert parddc.ChoiceShare(1)(halved) == pytest.approx(end, abs=1e-6)
    lowest = summary["quantities"]["cost"]["identified_set"]["points"][0]
    assert lowest["parameters"]["cost"] < 0 and "cost" in lowest["opposite"]


def test_a_ratio_whose_denominator_may_be_zero_has_no_bound_and_no_mean(run):
    odd = run.draws["posterior"]["theta"].sel(parameter="odd")
    assert odd.min() < 0 < odd.max()
    ratio = run.summary().to_dict()["quantities"]["ratio"]
    assert ratio["identified_set"]["status"] == dict.fromkeys(("ellipsoid", "likelihood"), ["unbounded"] * 2)
    assert ratio["logit"]["ci"] == [None, None] and ratio["mean"] is None and ratio["hpd"]
    assert "exclude nothing" in run.summary(quantities="ratio").render()


def test_signs_hold_at_every_end_and_are_reached():
    run = sample(DATA, draws=500, parameters={"cost": {"sign": 1}, "odd": {"sign": 1}}, counterfactuals=HALF)
    found = sets(run.summary())
    for point in (point for entry in found.values() for point in entry["points"]):
        assert point["parameters"]["cost"] >= 0 <= point["parameters"]["odd"]
    assert 0 <= found["cost"]["likelihood"][0] < 0.05 * found["cost"]["likelihood_draws"][0]
    assert found["half.rate.change"]["likelihood"][0] >= 0  # a cost that is halved does not rise


@pytest.mark.parametrize(
    "restriction",
    [
        {"components": 1},
        {"prior": {"max_components": 2}},
        {"prior": {"m_rate": 100}},
        {"prior": {"smoothness": 0.5}},
    ],
)
def test_restricted_shocks_give_no_set_for_the_identified_set(restriction):
    summary = sample(**restriction).summary()
    assert all(entry["likelihood"] is entry["ellipsoid"] is None for entry in sets(summary).values())
    assert sets(summary, "restricted_set")["cost"]["likelihood"]
    text = " ".join(summary.render().split())
    assert "credible sets for mixtures of" in text and "credible sets for the identified set" not in text
    assert "Data alone" not in text


def test_a_coefficient_known_to_be_zero_has_settled_ends():
    entry = sets(sample(model=machine(known={"odd": 0})).summary())["odd"]
    assert (entry["likelihood"], entry["status"]["likelihood"]) == ([0, 0], ["settled"] * 2)


def test_an_end_of_the_first_release_is_kept_but_not_as_settled(run):
    folder = RunFolder(run.path)
    first = credible_sets(folder, 0.7, names=["rate"], effort=4)
    record = folder.read_extra("credible_sets")
    record["sets"] = old = [each for each in record["sets"] if each["level"] == 0.7]
    old[0]["by_quantity"]["rate"]["status"]["likelihood"] = ["settled"] * 2
    del old[0]["efforts"]
    folder.write_extra("credible_sets", record | {"version": 1, "sets": [old[0] | {"effort": 9}]})
    entry = credible_sets(RunFolder(run.path), 0.7, names=["rate"]).by_quantity["rate"]
    assert entry["likelihood"] == first.by_quantity["rate"]["likelihood"]
    assert entry["status"]["likelihood"] == ["unsettled"] * 2


def test_quantity_picks_in_every_command(run, monkeypatch, capsys, tmp_path):
    (tmp_path / "new.toml").write_text("[counterfactuals.half]\nscale = { cost = 0.5 }\n")
    for words in (["summary", run.path], ["counterfactual", run.path, tmp_path / "new.toml"]):
        flags = ["--quantity", "half.rate", "--quantity", "rate", "--format", "json"]
        assert list(json.loads(command(monkeypatch, capsys, *words, *flags)[1])["quantities"]) == [
            "half.rate",
            "rate",
        ]
    text = command(monkeypatch, capsys, "summary", run.path, "--quantity", "half")[1]
    assert "The shocks at the ends of half.rate.change" in text and "ends of rate" not in text
    status, _, message = command(monkeypatch, capsys, "report", run.path, "--quantity", "half.rat")
    assert status == 2 and "'half.rate'" in message


@pytest.mark.parametrize("known", [None, {"wear": 0.4}])
def test_terminal_values_of_a_counterfactual_mean_in_a_draw_what_they_mean_in_the_logit(known):
    """Logit shocks of any size, held at any values, must give the logit's answer."""

    model = machine(horizon=4, known=known, outcomes={"n": parddc.ExpectedCount(1, start=0)})
    resale, theta, size = 6.0 - 3 * np.arange(6), np.array([2.0, 0.4, 0.3]), 5.0
    # A known coefficient gives the model units of its own, in which wider shocks are another model.
    raw, expected = (theta, (resale / size, theta / size)) if known else (size * theta, (resale, theta))
    draws = Draws.of(raw, parddc.LogitMixture([1], [[0, 0]], [size]), 2)
    found = Quantities(model, Estimands.resolve(model, {"c": {"terminal": resale}}), draws.family)(draws)
    solution = parddc.solve(model.replace(terminal=expected[0], known=None), expected[1])
    assert found["c.n"] == pytest.approx(model.outcomes["n"](solution))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gumbel", "logit"])
def test_no_other_seed_passes_a_settled_end(family):
    runs = [sample(counterfactuals=HALF, prior={"family": family}, draws=5000, seed=seed) for seed in (0, 1)]
    first, second = (sets(run.summary()) for run in runs)
    statuses = []
    for ours, theirs in ((first, second), (second, first)):
        for name, entry in ours.items():
            ends, statuses = entry["likelihood"], statuses + entry["status"]["likelihood"]
            for side, sign in enumerate((-1, 1)):
                passed = sign * (theirs[name]["likelihood"][side] - ends[side])
                assert entry["status"]["likelihood"][side] != "settled" or passed <= 0.03 * np.ptp(ends), name
    assert statuses.count("unsettled") <= len(statuses) / 5

"""Both credible sets, against direct formulas, closed forms and the exact identified set."""

import numpy as np
import pytest
from scipy import optimize, stats

import parddc
from parddc.inference.sets import ellipsoid as ellipsoids
from parddc.inference.sets import of_draws as sets_of_draws
from parddc.inference.sets import searching
from parddc.inference.sets.exact import exact_identified_set
from parddc.inference.sets.stored import credible_sets
from parddc.inference.summaries.postprocessing import merge
from parddc.likelihood.solver import Solver
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.of_draws import Quantities
from parddc.shocks.gumbel_mixture import FAMILY as GUMBEL
from parddc.store.folder import RunFolder
from tests.small_models import THETA, answers, random_draws, small_model, with_unknown_rows

CHEAPER = {"cheaper": {"shift": {"a1": 0.5}}}


def sampled(path, model, counts, **keywords):
    settings = {"chains": 2, "warmup": 150, "draws": 500, "progress": False}
    parddc.sample(model, counts, out=path, **settings | keywords)
    return RunFolder(path)


def population(model, theta=THETA, size=200):
    return size * parddc.solve(model, theta).ccp


@pytest.mark.parametrize("horizon", [None, 2])
def test_the_ellipsoid_is_that_of_the_direct_formula_in_blocks_of_any_size(monkeypatch, horizon):
    model = small_model(horizon=horizon)
    draws = random_draws(model, 300)
    ccp = np.array([parddc.solve(model, draws.theta[i], draws.mixture(i)).ccp for i in range(300)])
    free = np.array(model.available).reshape(-1, 6, 3)
    free[:, :, 0] = free[:, 4, 1] = False  # state 4 lacks choice 0
    centred = (ccp - ccp.mean(axis=0)).reshape(300, -1)[:, free.ravel()]
    precision = np.linalg.inv(centred.T @ centred / 300 + 1e-10 * np.eye(free.sum()))
    inside = np.einsum("ni,ij,nj->n", centred, precision, centred) <= stats.chi2.ppf(0.9, free.sum())
    assert 0.5 < inside.mean() < 0.99

    np.testing.assert_array_equal(ellipsoids.ellipsoid(model, ccp[0], draws, 0.9).inside, inside)
    monkeypatch.setattr(ellipsoids, "BLOCK_VALUES", 500)
    monkeypatch.setattr(ellipsoids, "KEPT_VALUES", 1000)
    np.testing.assert_array_equal(ellipsoids.ellipsoid(model, ccp[0], draws, 0.9).inside, inside)


@pytest.mark.parametrize(("visited", "kept"), [(20, 20), (3001, 60)])
def test_the_ellipsoid_of_many_states_has_those_that_the_data_visit_most(visited, kept):
    model = parddc.rust(states=3001, discount=0.5)
    draws, counts = random_draws(model, 300), np.zeros(model.shape)
    draws.theta[:, 1] /= 30
    counts[:visited, 0] = np.arange(visited, 0, -1)
    ccp = Solver(model).solve_many(draws).ccp[:, :kept, 1]
    centred = ccp - ccp.mean(axis=0)
    distances = (
        centred * np.linalg.solve(centred.T @ centred / 300 + 1e-10 * np.eye(kept), centred.T).T
    ).sum(1)
    inside, note = ellipsoids.ellipsoid(model, counts, draws, 0.5)
    np.testing.assert_array_equal(inside, distances <= stats.chi2.ppf(0.5, kept))
    assert not inside.all() and f"{kept} of the 3,001" in note
    assert "no ellipsoid" in ellipsoids.ellipsoid(model, 0 * counts, draws, 0.5).note


@pytest.mark.parametrize("kind", ["infinite horizon", "finite horizon", "unknown transitions"])
def test_every_endpoint_is_attained_inside_the_set_and_beyond_the_draws(tmp_path, kind):
    horizon = 3 if kind == "finite horizon" else None
    model = small_model(horizon=horizon, outcomes={"walks": parddc.ExpectedCount("walk", start=0, periods=3)})
    model = with_unknown_rows(model) if kind == "unknown transitions" else model
    prior, counts = model.transition_prior, population(model)
    folder = sampled(tmp_path / "run", model, counts, counterfactuals=CHEAPER)
    sets, fit = credible_sets(folder, 0.9), dict(folder.scalars())["loglik"].ravel()

    def of_transitions(probabilities):
        return np.log(probabilities / prior.mean()) @ prior.concentration if prior else 0

    fit = fit + of_transitions(folder.draws().transition_probabilities)
    assert np.mean(fit >= sets.likelihood_bound - 1e-9) == pytest.approx(0.9, abs=0.005)
    assert set(sets.points) == {"scale", *model.parameters, "walks", "cheaper.walks", "cheaper.walks.change"}
    for name, points in sets.points.items():
        ends, drawn = (sets.by_quantity[name][key] for key in ("likelihood", "likelihood_draws"))
        assert ends[0] < drawn[0] < drawn[1] < ends[1], name
        for value, record in zip(ends, points, strict=True):
            point = Draws(GUMBEL, *(np.array([record[field]]) for field in Draws._fields[1:]))
            moves = point.transition_probabilities[0]
            own = (
                model.replace(transitions=prior.fill(model.transitions, moves), transition_prior=None)
                if prior
                else model
            )
            loglik = parddc.log_likelihood(own, counts, point.theta[0], point.mixture(0))
            assert loglik + of_transitions(moves) >= sets.likelihood_bound - 1e-7
            assert answers(model, point, **CHEAPER)[name][0] == pytest.approx(value, rel=1e-9)


@pytest.fixture(scope="module")
def coins(tmp_path_factory):
    """Two states and no future: two binomial samples, with a parameter `idle` that changes no choice."""
    features = np.zeros((2, 2, 3))
    features[:, 1, 0], features[1, 1, 1], features[..., 2] = 1, 1, 1
    model = parddc.Model(
        np.full((2, 2, 2), 0.5),
        features,
        0.0,
        ["a", "b", "idle"],
        outcomes={"heads": parddc.ChoiceProbability(1, state=0)},
    )
    parameters = {"a": {"fixed": 0}, "b": {"fixed": 1}, "idle": {"prior": [[1, 0, 1]]}}
    prior = {"location": [[1, 0, 2]], "log_scale": [[1, 0, 1]]}
    path = tmp_path_factory.mktemp("coins") / "run"
    return sampled(path, model, np.array([[70, 30], [20, 80]]), parameters=parameters, prior=prior)


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_the_set_of_a_probability_is_its_likelihood_ratio_interval(coins, level):
    heads = dict(coins.scalars())["heads"]
    sets = credible_sets(coins, level, values={"heads": heads}, effort=16)

    def slack(p):
        return (
            70 * np.log(1 - p) + 30 * np.log(p) + 20 * np.log(0.2) + 80 * np.log(0.8) - sets.likelihood_bound
        )

    exact = [optimize.brentq(slack, 0.3, end) for end in (0.01, 0.7)]
    assert sets.by_quantity["heads"]["likelihood"] == pytest.approx(exact, abs=0.005 * np.ptp(exact))
    assert sets.by_quantity["heads"]["settled"] == {"ellipsoid": [False] * 2, "likelihood": [True] * 2}
    slopes = [abs(30 / p - 70 / (1 - p)) for p in exact]
    assert [1 / point["multiplier"] for point in sets.points["heads"]] == pytest.approx(slopes, rel=0.03)


def test_the_multiplier_of_a_held_coefficient_is_in_its_own_units(tmp_path):
    """With one component the model is a logit, whose ends move smoothly with the bound."""
    model = small_model()
    folder = sampled(tmp_path / "run", model, population(model), components=1, prior={"family": "logit"})
    held = list(folder.target.fixed)[-1]
    inner, middle, outer = (credible_sets(folder, level, names=[held]) for level in (0.85, 0.9, 0.94))
    moves = np.subtract(outer.by_quantity[held]["likelihood"], inner.by_quantity[held]["likelihood"])
    expected = abs(moves) / (inner.likelihood_bound - outer.likelihood_bound)
    assert [point["multiplier"] for point in middle.points[held]] == pytest.approx(expected, rel=0.05)


def test_a_parameter_that_changes_no_choice_is_marked_unbounded(coins):
    summary = parddc.open_run(coins.path).summary(quantities="idle")
    entry = summary.to_dict()["quantities"]["idle"]["identified_set"]
    assert entry["status"]["likelihood"] == ["unbounded"] * 2
    assert entry["settled"]["likelihood"] == [False] * 2
    assert any(line.startswith("idle") and "[-inf!, inf!]" in line for line in summary.render().splitlines())


@pytest.mark.parametrize("least", [0, 10**9])
def test_without_enough_search_no_end_passes_for_a_bound(coins, monkeypatch, least):
    monkeypatch.setattr(searching, "BUDGET", 1000)
    for module in (searching, sets_of_draws):
        monkeypatch.setattr(module, "LEAST_BUDGET", least)
    sets = credible_sets(coins, 0.8, values={"heads": dict(coins.scalars())["heads"]})
    assert sets.by_quantity["heads"]["status"]["likelihood"] == ["unsettled"] * 2
    assert "--effort" in sets.notes[0]
    assert [point["multiplier"] for point in sets.points["heads"]] == [None, None]


@pytest.mark.parametrize("wrong", [{"level": 95}, {"level": float("nan")}, {"effort": 0}, {"effort": 1.5}])
def test_a_senseless_level_or_effort_is_refused(coins, wrong):
    with pytest.raises(parddc.InputError, match=next(iter(wrong))):
        credible_sets(coins, **wrong)


@pytest.mark.slow
def test_with_a_large_sample_the_likelihood_set_nears_the_exact_set(tmp_path):
    model, theta = (
        parddc.rust(states=90, discount=0.999, increments=(0.3919, 0.5953, 0.0128)),
        [5.0727, -0.002293],
    )
    folder = sampled(tmp_path / "run", model, population(model, theta, 100_000), warmup=300)
    exact, values = (
        exact_identified_set(model, parddc.solve(model, theta).ccp).intervals,
        dict(folder.scalars()),
    )
    sets = credible_sets(folder, values={name: values[name] for name in exact}, effort=32)
    for name, ends in exact.items():
        entry, tolerance = sets.by_quantity[name], 0.1 * np.ptp(ends)
        assert entry["likelihood"] == pytest.approx(ends, abs=tolerance)
        assert entry["likelihood_draws"] != pytest.approx(ends, abs=tolerance)


def test_no_end_settles_while_unknown_transitions_are_left_as_drawn(tmp_path, monkeypatch):
    model = with_unknown_rows(small_model())
    folder = sampled(tmp_path / "run", model, population(model))
    values = {"a2": dict(folder.scalars())["a2"]}
    monkeypatch.setattr(sets_of_draws, "MOVED_TRANSITIONS", 6)
    for effort, moved in ((1, False), (2, True)):
        sets = credible_sets(folder, values=values, effort=effort)
        assert any("With --effort 2 it moves them" in note for note in sets.notes) != moved
        point = sets.points["a2"][1]["transition_probabilities"]
        assert (folder.draws().transition_probabilities == point).all(axis=1).any() != moved
        assert moved or sets.by_quantity["a2"]["settled"]["likelihood"] == [False, False]


def walking(solution):
    return solution.ccp[0, 1]


def test_stored_sets_serve_until_the_draws_change(tmp_path, monkeypatch):
    model = small_model()
    folder = sampled(tmp_path / "run", model, population(model), draws=100)
    first = credible_sets(folder)
    with monkeypatch.context() as patch:
        patch.delattr(sets_of_draws, "ellipsoid")
        patch.delattr(sets_of_draws, "extreme_draws")
        assert credible_sets(RunFolder(folder.path)) == first
    (folder.path / "extras" / "credible_sets.json").write_text("{")
    assert credible_sets(RunFolder(folder.path)) == first
    longer = sampled(folder.path, model, population(model), draws=200, resume=True)
    assert credible_sets(longer).likelihood_bound != first.likelihood_bound


def test_a_python_outcome_settles_where_the_declared_one_does(coins):
    model = coins.target.model.replace(outcomes={"coded": walking})
    heads, code = dict(coins.scalars())["heads"], Quantities(model, Estimands.resolve(model, {}), GUMBEL)
    coded = credible_sets(coins, 0.9, code, {"coded": heads}, effort=16).by_quantity["coded"]
    declared = credible_sets(coins, 0.9, values={"heads": heads}, effort=4).by_quantity["heads"]
    assert coded["status"]["likelihood"] == declared["status"]["likelihood"] == ["settled"] * 2
    assert coded["likelihood"] == pytest.approx(declared["likelihood"], abs=2e-4)


@pytest.mark.slow
def test_a_python_outcome_keeps_its_endpoints_and_logit_interval_without_its_code(tmp_path):
    model = small_model(outcomes={"coded": walking, "declared": parddc.ChoiceProbability("walk", state=0)})
    runs = [sampled(tmp_path / str(seed), model, population(model), seed=seed) for seed in (1, 2)]
    merged = merge(runs, tmp_path / "merged")

    quantities = parddc.open_run(runs[0].path).summary().to_dict()["quantities"]
    coded, declared = (quantities[name] for name in ("coded", "declared"))
    assert coded["identified_set"]["likelihood"] == pytest.approx(
        declared["identified_set"]["likelihood"], abs=0.01
    )
    assert coded["logit"]["ci"] == pytest.approx(declared["logit"]["ci"])

    joined = parddc.open_run(merged.path).summary().to_dict()["quantities"]["coded"]
    assert joined["logit"] == coded["logit"]
    low, high = (joined["identified_set"][key] for key in ("likelihood", "likelihood_draws"))
    assert low[0] < high[0] < high[1] < low[1]

    # At a lower level the stored endpoints lie outside the set, and nothing can replace them.
    narrower = credible_sets(runs[0], 0.5)
    entry = narrower.by_quantity["coded"]
    assert entry["likelihood"] == entry["likelihood_draws"]
    assert entry["settled"]["likelihood"] == [False] * 2
    assert any("Python code of coded" in note for note in narrower.notes)

"""Ends are attained where the ordinary solver says, and agree with independent searches."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import parddc
from parddc.inference.sensitivity import search
from parddc.inference.sensitivity.jobs import Maximum
from parddc.inference.sensitivity.question import ManyLogits, pose
from parddc.inference.sensitivity.searcher import Searcher
from parddc.inference.sensitivity.support import support
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.of_draws import Quantities
from parddc.running.sensitivity import sensitivity
from parddc.spec.specification import read_specification
from tests.public_data import paper_specification
from tests.random_models import random_model

DROP = stats.chi2.ppf(0.95, 1) / 2
QUICK = {"points": 128, "starts": 1, "threads": 1, "progress": False}
BUS = parddc.rust(states=6, discount=0.9)
BUS_COUNTS = np.array([[88.0, 12], [70, 10], [45, 21], [30, 19], [14, 16], [8, 14]])
SUBSIDY = {"subsidy": {"scale": {"theta0": 0.75}}}


def entry(bounds, name):
    return bounds.to_dict()["quantities"][name]


def confirm(bounds, model, counts, counterfactuals, name, distance):
    """Both ends, once the solver that sampling uses has confirmed what attains them."""
    numbers, i = bounds.to_dict(), bounds.to_dict()["distances"].index(distance)
    found = entry(bounds, name)
    for end in ("lower", "upper"):
        theta, shocks = bounds.attaining(name, distance, end)
        at = found["attained"][end][i]["distance"]
        floor = numbers["loglik"][numbers["distances"].index(at)] - DROP
        scale = found["attained"][end][i]["scale"]
        theta, shocks = (
            theta / scale,
            ManyLogits(shocks.weights, shocks.locations / scale, shocks.scales / scale),
        )
        draws = Draws.of(theta, shocks, model.n_choices)
        quantities = Quantities(model, Estimands.resolve(model, counterfactuals), draws.family)
        values = quantities.scalars(draws)
        assert values["scale"][0] == pytest.approx(scale)
        assert values[name][0] == pytest.approx(found[end][i], rel=1e-5, abs=1e-7)
        assert parddc.log_likelihood(model, counts, theta, shocks) == pytest.approx(floor, abs=0.01)
        assert {x: theta[model.parameters.index(x)] for x in model.known} == pytest.approx(model.known)
        if at:
            base = support(model.n_choices, numbers["smoothness"], numbers["points"]).weights
            assert special.rel_entr(shocks.weights, base).sum() <= 1.003 * at
        assert found["status"][end][i] == "converged"
    return found["lower"][i], found["upper"][i]


@pytest.mark.parametrize(
    ("choices", "smoothness", "error"), [(2, 0.1, 1e-8), (2, 0.9, 1e-7), (3, 0.5, 5e-4), (4, 0.3, 3e-3)]
)
def test_the_points_reproduce_the_logit(choices, smoothness, error):
    points = support(choices, smoothness)
    values = np.random.default_rng(5).normal(0, 1, (30, choices, 1))
    mixed = special.softmax((values + points.locations) / smoothness, axis=1) @ points.weights
    assert abs(mixed - special.softmax(values[..., 0], axis=1)).max() < error


def test_at_distance_zero_the_bounds_are_the_likelihood_ratio_interval():
    fit = parddc.fit_logit(BUS, BUS_COUNTS)
    found = entry(sensitivity(BUS, BUS_COUNTS, quantities="theta0", distances=[0], **QUICK), "theta0")

    def excess(value):
        return parddc.fit_logit(BUS.replace(known={"theta0": value}), BUS_COUNTS).loglik - fit.loglik + DROP

    exact = [optimize.brentq(excess, fit.theta[0], fit.theta[0] + side, xtol=1e-9) for side in (-2, 2)]
    assert [*found["lower"], *found["upper"]] == pytest.approx(exact, abs=1e-5)
    assert found["estimate"] == pytest.approx([fit.theta[0]])


@pytest.mark.slow
def test_a_small_binary_model_agrees_with_brute_force():
    """A general optimiser moves every weight of a coarser grid, in a model that is written out here."""
    x, counts, distance = np.arange(4.0), np.array([[80.0, 20], [66, 34], [40, 60], [25, 75]]), 0.05
    gaps = np.linspace(-9, 9, 37)
    base = 1 / np.cosh(gaps) / (1 / np.cosh(gaps)).sum()

    def chance(z, at):
        return special.expit((z[0] + z[1] * at[:, None] + gaps) / 0.5) @ (z[2:] ** 2 / (z[2:] @ z[2:]))

    def loglik(z):
        return counts[:, 1] @ np.log(chance(z, x)) + counts[:, 0] @ np.log(1 + 1e-15 - chance(z, x))

    def best(objective, start, *constraints):
        near = [lambda z: 20 * (distance - special.rel_entr(z[2:] ** 2 / (z[2:] @ z[2:]), base).sum())]
        limits = [{"type": "ineq", "fun": each} for each in (*near, *constraints)]
        options = {"maxiter": 500, "ftol": 1e-9}
        return optimize.minimize(
            lambda z: -objective(z), start, constraints=limits, method="SLSQP", options=options
        ).x

    def steeper(z):
        return chance(z, 1.5 * x)[3]

    top = best(loglik, np.r_[-1.4, 0.8, np.sqrt(base)])
    ends = [
        steeper(best(lambda z, s=s: 20 * s * steeper(z), top, lambda z: loglik(z) - loglik(top) + DROP))
        for s in (-1, 1)
    ]

    features = np.zeros((4, 2, 2))
    features[:, 1] = np.c_[np.ones(4), x]
    model = parddc.Model([np.eye(4)] * 2, features, 0, outcomes={"p": parddc.ChoiceProbability(1, state=3)})
    changes = {"steeper": {"scale": {"theta1": 1.5}}}
    bounds = sensitivity(model, counts, changes, quantities="steeper.p", distances=[0, distance], threads=1)
    found = entry(bounds, "steeper.p")
    assert bounds.to_dict()["loglik"][1] == pytest.approx(loglik(top), abs=5e-3)
    assert [found["lower"][1], found["upper"][1]] == pytest.approx(ends, abs=1e-3)
    assert found["lower"][0] - found["lower"][1] > 0.02


def varied(kind):
    """A model of each kind that the logit fit takes, and an outcome that suits it."""
    keywords = {
        "finite": {"horizon": 3, "varying": True, "terminal": "features"},
        "terminal values": {"horizon": 3, "terminal": "values"},
        "resale": {"horizon": 3},
        "static": {"discount": 0.0},
    }
    model = random_model("sparse LU", **keywords.get(kind, {}))
    outcome = parddc.ExpectedCount(1, start=0, periods=3)
    known = {model.parameters[-1]: 0.3} if kind == "known" else {}
    return model.replace(outcomes={"y": parddc.Welfare() if kind == "welfare" else outcome}, known=known)


@pytest.mark.parametrize("kind", ["finite", "terminal values", "resale", "static", "known", "welfare"])
def test_the_solver_confirms_each_end_in_every_kind_of_model(kind):
    model = varied(kind)
    counts = np.round(60 * parddc.solve(model, np.full(model.n_parameters, 0.3)).ccp)
    changes = {"bonus": {"payoffs": {"choices": 1, "add": 0.5}, "shift": {model.parameters[0]: 0.2}}}
    if kind in ("terminal values", "resale"):
        changes["bonus"]["terminal"] = model.terminal_values + np.arange(model.n_states) % 3
    bounds = sensitivity(model, counts, changes, distances=[0, 0.1], **QUICK)
    logit, wider = (confirm(bounds, model, counts, changes, "bonus.y.change", x) for x in (0, 0.1))
    assert wider[0] < logit[0] < logit[1] < wider[1]


def test_outcomes_in_python_match_declared_ones_even_through_the_shocks():
    outcomes = {
        "declared": parddc.ChoiceProbability(1, state=5),
        "read": lambda solution: solution.ccp[5, 1],
        "solved": lambda solution: parddc.solve(BUS, solution.theta, solution.shocks).ccp[5, 1],
    }
    names = [f"subsidy.{name}" for name in outcomes]
    bounds = sensitivity(
        BUS.replace(outcomes=outcomes), BUS_COUNTS, SUBSIDY, quantities=names, distances=[0.02], **QUICK
    )
    declared, *others = ([*entry(bounds, name)["lower"], *entry(bounds, name)["upper"]] for name in names)
    assert others == [pytest.approx(declared, abs=5e-4)] * 2


def test_a_step_function_is_not_passed_off_as_a_constant():
    estimate = parddc.fit_logit(BUS, BUS_COUNTS).theta[0]
    outcomes = {"step": lambda solution: float(solution.theta[0] > estimate + 0.1), "constant": lambda _: 1.0}
    bounds = sensitivity(BUS.replace(outcomes=outcomes), BUS_COUNTS, distances=[0], **QUICK)
    assert [entry(bounds, name)["status"]["upper"] for name in outcomes] == [["unconverged"], ["converged"]]


def with_a_weak_slope():
    """Counts whose slope's interval excludes zero at 80%, but not at 95%."""
    counts = np.array([[35.0, 15]] * 3 + [[30, 20]] * 3)
    counts[5] = 27, 23
    return BUS.replace(outcomes={"ratio": parddc.Ratio("theta0", "theta1")}), counts


def test_a_ratio_is_unbounded_just_when_its_denominator_may_vanish():
    model, counts = with_a_weak_slope()
    for level, unbounded in ((0.8, False), (0.99, True)):
        bounds = sensitivity(
            model, counts, quantities=["ratio", "theta1"], distances=[0], level=level, **QUICK
        )
        assert (entry(bounds, "theta1")["upper"][0] > 0) == unbounded
        status = ["unbounded" if unbounded else "converged"]
        assert entry(bounds, "ratio")["status"] == {"lower": status, "upper": status}
    assert "is unbounded" in entry(bounds, "ratio")["sentence"]
    assert "-inf,inf" in bounds.render("csv")


def test_a_sign_restricts_the_bounds_and_leaves_a_ratio_unbounded_on_one_side():
    model, counts = with_a_weak_slope()
    asked = {"quantities": ["ratio", "theta1"], "distances": [0, 0.02], "level": 0.99}
    bounds = sensitivity(model, counts, parameters={"theta1": {"sign": -1}}, **asked, **QUICK)
    assert entry(bounds, "theta1")["upper"] == pytest.approx([0, 0], abs=1e-5)
    assert entry(bounds, "ratio")["status"] == {"lower": ["unbounded"] * 2, "upper": ["converged"] * 2}
    assert max(entry(bounds, "ratio")["upper"]) < 0


def test_what_the_data_do_not_identify_is_unbounded():
    twice = BUS.replace(features=BUS.features[..., [0, 1, 1]], parameters=["theta0", "a", "b"], defaults=None)
    bounds = sensitivity(twice, BUS_COUNTS, quantities=["a", "theta0"], distances=[0], **QUICK)
    assert entry(bounds, "a")["status"] == {"lower": ["unbounded"], "upper": ["unbounded"]}
    once = sensitivity(BUS, BUS_COUNTS, quantities="theta0", distances=[0], **QUICK)
    assert entry(bounds, "theta0")["upper"] == pytest.approx(entry(once, "theta0")["upper"], abs=1e-4)


def test_at_the_breakdown_distance_the_end_is_at_the_threshold():
    name = "subsidy.replacements.change"
    found = entry(sensitivity(BUS, BUS_COUNTS, SUBSIDY, distances=[0, 0.01], **QUICK), name)
    assert found["breakdown"] is None and "stays positive up to 0.01, the largest" in found["sentence"]
    asked = {"thresholds": {name: found["upper"][1]}, "distances": [0, 0.04]}
    again = entry(sensitivity(BUS, BUS_COUNTS, SUBSIDY, **asked, **QUICK), name)
    assert again["breakdown"] == pytest.approx(0.01, rel=0.05)
    inside = entry(
        sensitivity(
            BUS, BUS_COUNTS, SUBSIDY, thresholds={name: found["estimate"][0]}, distances=[0], **QUICK
        ),
        name,
    )
    assert inside["breakdown"] == 0 and "even the logit does not exclude" in inside["sentence"]


def test_a_search_that_is_cut_short_is_marked_everywhere(monkeypatch):
    climb = search._climb

    def cut_short(state, here, tick):
        state.goal = state.goal._replace(most_steps=2 if state.goal.distance and state.goal.side else 50)
        return climb(state, here, tick)

    monkeypatch.setattr(search, "_climb", cut_short)
    bounds = sensitivity(BUS, BUS_COUNTS, quantities="theta0", distances=[0, 0.3], **QUICK)
    assert entry(bounds, "theta0")["status"]["upper"] == ["converged", "unconverged"]
    assert "*]" in bounds.render() and "unconverged" in bounds.render("csv")
    assert "Do not quote" in entry(bounds, "theta0")["sentence"]
    assert "Unconverged" in [text.get_text() for text in bounds.figure().legends[0].get_texts()]


def test_the_illness_model_has_the_reference_ends():
    given = read_specification(paper_specification("gilleskie_mixture"))
    name = "free_visits.visits"
    bounds = sensitivity(
        given.model, given.data, given.counterfactuals, quantities=name, distances=[0, 0.01, 0.1, 0.3]
    )
    assert bounds.to_dict()["loglik"] == pytest.approx([-799.98, -799.80, -799.63, -799.51], abs=0.01)
    assert entry(bounds, name)["lower"] == pytest.approx([1.369, 1.360, 1.321, 1.274], abs=0.02)
    assert entry(bounds, name)["upper"] == pytest.approx([2.223, 2.345, 2.729, 3.424], abs=0.02)
    confirm(bounds, given.model, given.data.counts, given.counterfactuals, name, 0.3)


@pytest.mark.slow
def test_spiky_shocks_come_to_the_same_best_fit_from_starts_far_apart():
    """Replacement is rare, and plain local searches stall on a ridge, over a unit of log-likelihood apart."""
    given = read_specification(paper_specification("madison"))
    searcher = Searcher(pose(given.model, given.data, Estimands.resolve(given.model, {}), {}, starts=1))
    logit = searcher.logit(0.3)
    steep = logit._replace(t=np.linalg.solve(searcher.question.axes, 4 * searcher.question.theta))
    near, far = (Maximum(0.3, start)(searcher) for start in (logit, steep))
    assert near.status == far.status == "converged"
    assert near.loglik == pytest.approx(far.loglik, abs=0.02)


@pytest.mark.slow
def test_more_starts_do_not_pass_the_converged_ends_of_the_madison_buses():
    given, name = read_specification(paper_specification("madison")), "subsidy.replacements.change"
    few, many = (
        sensitivity(given.model, given.data, SUBSIDY, quantities=name, distances=[0.3, 1], starts=starts)
        for starts in (1, 6)
    )
    assert few.to_dict()["loglik"] == pytest.approx(many.to_dict()["loglik"], abs=0.02)
    for end in ("lower", "upper"):
        assert entry(few, name)["status"][end] == ["converged"] * 2
        assert entry(few, name)[end] == pytest.approx(entry(many, name)[end], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("smoothness", "upper"), [(0.7, 2.53), (0.3, 3.00)])
def test_the_illness_model_has_the_reference_effect_of_smoothness(smoothness, upper):
    given = read_specification(paper_specification("gilleskie_mixture"))
    asked = {"quantities": "free_visits.visits", "distances": [0.1], "smoothness": smoothness}
    bounds = sensitivity(given.model, given.data, given.counterfactuals, **asked)
    assert entry(bounds, "free_visits.visits")["upper"] == pytest.approx([upper], abs=0.02)


SCHEDULE = ((0.1, 0.5), (1, 0.2), (10, 0.05))  # distances, each with a smoothness


@pytest.mark.slow
def test_far_from_the_logit_the_bounds_on_a_probability_fill_the_gap_between_observed_ones():
    """With any shocks, an index halfway between two that are observed has any probability between theirs."""
    features = np.zeros((4, 2, 2))
    features[:, 1] = np.c_[np.ones(4), np.arange(4)]
    model = parddc.Model([np.eye(4)] * 2, features, 0, outcomes={"p": parddc.ChoiceProbability(1, state=1)})
    ccp, changes = parddc.solve(model, [-1.5, 1]).ccp, {"steeper": {"scale": {"theta1": 1.5}}}
    errors = []
    for distance, smoothness in SCHEDULE:
        asked = {"quantities": "steeper.p", "distances": [distance], "smoothness": smoothness}
        found = entry(sensitivity(model, 1e5 * ccp, changes, **asked, **QUICK), "steeper.p")
        errors.append(abs(np.r_[found["lower"], found["upper"]] - ccp[1:3, 1]).max())
    assert errors == sorted(errors, reverse=True) and errors[-1] < 0.005  # sampling error is 0.003


def identified_intercepts(model, ccp, at_median=False):
    """The least and greatest theta0 of the bus, by a linear programme in theta and e_x = E[gap; replace].

    The points (p_x, e_x) lie on a concave curve from (0, 0) to (1, 0) with the slopes v_keep - v_replace. Its
    peak sets the scale of the bounds, and its value at one half that of `exact_identified_set`.
    """
    n, p, (keep, renew) = model.n_states, ccp[:, 1], (matrix.toarray() for matrix in model.transitions)
    payoff, e = np.c_[model.features[:, 0], np.zeros((n, n))], np.eye(n, 2 + n, 2)
    moves = model.discount * (ccp[:, :1] * keep + ccp[:, 1:] * renew)
    gaps = payoff + model.discount * (keep - renew) @ np.linalg.solve(
        np.eye(n) - moves, ccp[:, :1] * payoff + e
    )
    chords = np.diff(np.pad(e, [(1, 1), (0, 0)]), axis=0) / np.diff(np.r_[0, p, 1])[:, None]
    scales = np.array([[np.interp(0.5, p, column) for column in e.T]]) if at_median else e
    rows = np.vstack([gaps - chords[:-1], chords[1:] - gaps, scales])
    limits = np.r_[np.zeros(2 * n), np.full(len(scales), np.log(2))]
    return [
        side * optimize.linprog(side * np.eye(2 + n)[0], rows, limits, bounds=(None, None)).fun
        for side in (1, -1)
    ]


@pytest.mark.slow
def test_far_from_the_logit_the_bounds_approach_the_exact_identified_set():
    model = parddc.rust(states=4, discount=0.9)
    ccp = parddc.solve(model, [2.0, -0.7]).ccp
    exact = parddc.exact_identified_set(model, ccp).intervals["theta0"]
    assert identified_intercepts(model, ccp, at_median=True) == pytest.approx(exact)
    (low, high), shares = identified_intercepts(model, ccp), []
    for distance, smoothness in SCHEDULE:
        asked = {"thresholds": {"theta0": 100}, "distances": [distance], "smoothness": smoothness}
        found = entry(sensitivity(model, 1e4 * ccp, quantities=[], **asked), "theta0")
        (lower,), (upper,) = found["lower"], found["upper"]
        assert low - 0.02 * (high - low) < lower and upper < high + 0.02 * (high - low)
        shares.append((upper - lower) / (high - low))
    assert shares == sorted(shares) and shares[-1] > 0.9

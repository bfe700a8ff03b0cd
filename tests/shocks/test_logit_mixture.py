"""Mixtures of logits, against their definition and against routes that share no code with the sampler."""

import json

import numpy as np
import pytest
from scipy import integrate
from scipy.special import logsumexp, softmax
from typer.testing import CliRunner

import parddc
from parddc.cli.main import app
from parddc.inference.defaults.target import build_target
from parddc.inference.diagnostics.convergence import convergence
from parddc.inference.verdict.logit_evidence import logit_evidence
from parddc.likelihood.solver import Solver
from parddc.model.parameters.draws import Draws
from tests.random_models import STRUCTURES, random_counts, random_model
from tests.real_runs import scalar_draws
from tests.sampler.invariance import LIMIT, small_target
from tests.shocks.test_emax import one_period
from tests.small_bus import SMALL_BUS
from tests.small_models import reported

LOGIT = {"family": "logit"}


def random_shocks(rng, choices, scales=(1.5, 0.4, 0.8)):
    return parddc.LogitMixture([0.5, 0.3, 0.2], rng.normal(size=(3, choices)), scales)


def machine(order, constants=("c_repair", "c_replace")):
    """Eight levels of wear, three choices in any order, and counts that are exactly a logit's."""
    wear, transitions = np.arange(8), np.zeros((3, 8, 8))
    for choice, after in enumerate((wear, np.maximum(wear - 2, 0), 0 * wear)):
        transitions[choice, wear, after] += 0.4
        transitions[choice, wear, np.minimum(after + 1, 7)] += 0.6
    features = {
        "c_repair": np.outer(np.ones(8), [0, -1, 0]),
        "c_replace": np.outer(np.ones(8), [0, 0, -1]),
        "wear": -np.c_[wear, np.maximum(wear - 2, 0), 0 * wear],
        "parts": -np.outer(wear / 4, [0, 1, 0]),
    }
    model = parddc.Model(
        transitions[order],
        np.stack(list(features.values()), -1)[:, order],
        0.9,
        list(features),
        choices=np.array(["run", "repair", "replace"])[order].tolist(),
        outcomes={"replaced": parddc.ChoiceShare("replace")},
    )
    counts, kept = 250 * parddc.solve(model, [1.0, 3.0, 0.3, 0.6]).ccp, [*constants, "wear", "parts"]
    return model.replace(
        features=model.features[..., [*map(list(features).index, kept)]], parameters=kept
    ), counts


@pytest.mark.parametrize("choices", [2, 3, 6])
def test_the_closed_forms_match_quadrature(choices):
    rng, z = np.random.default_rng(choices), np.linspace(-5, 45, 2**14 + 1)
    values, available = rng.normal(size=(4, choices)), np.ones((4, choices), dtype=bool)
    available[1, 0] = available[2, -1] = available[3, 1:] = False
    shocks = random_shocks(rng, choices, (1.5, 0.4, np.exp(-9)))
    emax, ccp = np.zeros(4), np.zeros_like(values)
    for weight, locations, scale in zip(shocks.weights, shocks.locations, shocks.scales, strict=True):
        modes = values + locations - np.euler_gamma * scale
        for x, d in np.argwhere(available):  # over d's own shock, the chance that it beats the others
            gaps = np.minimum((modes[x, available[x]] - modes[x, d]) / scale, 200)
            density = weight * np.exp(-z - np.exp(gaps[:, None] - z).sum(axis=0))
            ccp[x, d] += integrate.romb(density, z[1] - z[0])
            emax[x] += integrate.romb((modes[x, d] + scale * z) * density, z[1] - z[0])
    solution = one_period(values, shocks, available)
    assert solution.emax[0] == pytest.approx(emax, abs=1e-12)
    assert solution.ccp[0] == pytest.approx(ccp, abs=1e-12)


def test_the_scale_and_the_gaps_are_those_of_simulated_shocks():
    rng, n, x = np.random.default_rng(0), 400_000, np.linspace(-4, 4, 9)
    mixture = random_shocks(rng, 4)
    k = rng.choice(3, n, p=mixture.weights)
    shocks = mixture.locations[k] + mixture.scales[k, None] * rng.gumbel(size=(n, 4))
    shocks -= shocks.mean(axis=0)
    scale, marginals = np.log(4) / shocks.max(axis=1).mean(), Draws.of([0.0], mixture, 4).marginals
    assert marginals.scale_factors()[0] == pytest.approx(scale, rel=0.005)
    simulated = (scale * (shocks[:, 2] - shocks[:, 0])[:, None] <= x).mean(axis=0)
    assert marginals.distribution(2, x)[0] == pytest.approx(simulated, abs=0.005)


@pytest.mark.parametrize("horizon", [None, 4])
def test_one_component_is_the_dynamic_logit(horizon):
    model, theta = random_model("sparse LU", horizon=horizon), np.array([0.3, -1.0, 0.5])
    logit = parddc.solve(model, theta)
    one = parddc.solve(model, theta, parddc.LogitMixture([1], [[0, 0, 0]], [1]))
    assert one.ccp == pytest.approx(logit.ccp, abs=1e-12) and one.emax == pytest.approx(logit.emax)
    scaled = Draws.of(2.5 * theta, parddc.LogitMixture([1], [[4, 4, 4]], [2.5]), 3)
    assert reported(model, scaled)[0].theta[0] == pytest.approx(theta)


@pytest.mark.parametrize(("structure", "horizon"), [*((each, None) for each in STRUCTURES), ("dense", 4)])
def test_the_gradient_matches_finite_differences(structure, horizon):
    rng, model = np.random.default_rng(1), random_model(structure, horizon=horizon)
    counts, shocks, theta = random_counts(rng, model), random_shocks(rng, 3), rng.normal(size=3)
    point = [theta, shocks.weights, shocks.locations, shocks.scales]
    gradient = Solver(model, counts).gradient(theta, shocks)[1:]
    for which, slope in enumerate(gradient):
        step = 1e-5 * rng.normal(size=slope.shape)
        step -= step.mean() * (which == 1)  # weights sum to one
        ends = (
            [part + sign * step if i == which else part for i, part in enumerate(point)] for sign in (1, -1)
        )
        up, down = (parddc.log_likelihood(model, counts, at[0], parddc.LogitMixture(*at[1:])) for at in ends)
        assert (slope * step).sum() == pytest.approx((up - down) / 2, rel=1e-4)


@pytest.mark.parametrize("constants", [("c_repair", "c_replace"), ("c_replace",), ()])
def test_the_order_of_choices_changes_neither_the_default_prior_nor_what_is_reported(constants):
    shocks, found = random_shocks(np.random.default_rng(2), 3), []
    for order in ([0, 1, 2], [2, 0, 1], [1, 2, 0]):
        model, counts = machine(order, constants)
        target = build_target(model, counts, LOGIT)[0]
        theta = target.theta(np.full((1, len(target.free)), 0.4))
        mixture = parddc.LogitMixture(shocks.weights, shocks.locations[:, order], shocks.scales)
        draws, scale = reported(model, Draws.of(theta, mixture, 3))
        priors = [target.prior.location, target.prior.log_scale, *target.prior.parameters.values()]
        loglik = parddc.log_likelihood(model, counts, theta[0], mixture)
        assert parddc.log_likelihood(model, counts, draws.theta[0], draws.mixture(0)) == pytest.approx(loglik)
        found.append(np.r_[loglik, scale, theta[0], draws.theta[0], np.ravel(priors)])
    assert found[1] == pytest.approx(found[0], rel=1e-5) and found[2] == pytest.approx(found[0], rel=1e-5)


@pytest.mark.parametrize("draws", [1500, pytest.param(20_000, marks=pytest.mark.slow)])
def test_two_orders_of_the_choices_give_one_posterior(draws):
    cheaper = {"cheaper": {"scale": {"c_replace": 0.6}}}
    first, second = (
        scalar_draws(
            parddc.sample(*machine(order), prior=LOGIT, counterfactuals=cheaper, draws=draws, progress=False)
        )
        for order in ([0, 1, 2], [2, 0, 1])
    )
    for name in first:
        for cut in np.quantile(first[name], [0.025, 0.5, 0.9]):
            a, b = (values[name] <= cut for values in (first, second))
            error = np.hypot(convergence(a).mcse, convergence(b).mcse)
            assert abs(a.mean() - b.mean()) < LIMIT * error, (name, cut)


def test_the_posterior_is_that_of_importance_sampling_from_the_prior():
    rng, n, most = np.random.default_rng(0), 200_000, 4
    features = rng.normal(size=(5, 3, 2))
    model = parddc.Model(np.full((3, 5, 5), 0.2), features, 0.0)
    counts = np.array([[4, 1, 1], [0, 5, 2], [2, 2, 2], [1, 0, 5], [3, 3, 0]], float)
    prior = LOGIT | {"location": [[1, 0, 1]], "log_scale": [[1, 0, 0.7]], "m_rate": 0, "max_components": most}
    parameters = {"theta0": {"fixed": 0.5}, "theta1": {"prior": [[1, 0, 1]]}}
    run = parddc.sample(model, counts, prior=prior, parameters=parameters, draws=2500, progress=False)
    sampled = scalar_draws(run)

    m, slope = rng.integers(1, most + 1, n), rng.normal(size=n)
    weights = rng.gamma(10 / m[:, None], size=(n, most)) * (np.arange(most) < m[:, None])
    weights /= weights.sum(axis=1, keepdims=True)
    locations = rng.normal(size=(n, most, 3))
    scales = np.exp(rng.normal(0, 0.7, (n, most, 1)) + rng.normal(0, 0.01, (n, 1, 1)))
    loglik = np.zeros(n)
    for state, seen in zip(features, counts, strict=True):
        values = (0.5 * state[:, 0] + slope[:, None] * state[:, 1])[:, None] + locations
        loglik += np.log((weights[..., None] * softmax(values / scales, axis=2)).sum(axis=1) + 1e-300) @ seen
    centred = locations - (weights[..., None] * locations).sum(axis=1, keepdims=True)
    scale = np.log(3) / (weights * scales[..., 0] * logsumexp(centred / scales, axis=2)).sum(axis=1)
    shares = softmax(loglik)
    for name, values in {"m": m, "loglik": loglik, "scale": scale, "theta1": scale * slope}.items():
        mean = shares @ values
        error = np.hypot(np.linalg.norm(shares * (values - mean)), convergence(sampled[name]).mcse)
        assert abs(sampled[name].mean() - mean) < LIMIT * error, name


@pytest.mark.parametrize("share", [0.6, 0.01, 0])
def test_the_bayes_factor_against_one_component_is_the_ratio_of_odds(share):
    m = np.random.default_rng(0).choice([1, 2, 3], (4, 2000), p=[share, *[(1 - share) / 2] * 2])
    found = logit_evidence(m, np.array([0.4, 0.35, 0.25]))
    assert ("at least" in found["text"]) == (share == 0) and "do not rely" not in found["text"]
    if share:
        assert found["bayes_factor"] == pytest.approx((m > 1).sum() / (m == 1).sum() / 1.5)
    assert "do not rely" in logit_evidence(np.sort(m, axis=None).reshape(4, -1), np.array([0.4, 0.6]))["text"]


def test_every_command_works_with_the_family(tmp_path, monkeypatch):
    def command(*words, status=0):
        result = CliRunner().invoke(app, words, catch_exceptions=status != 0)
        assert result.exit_code == status or isinstance(result.exception, parddc.InputError), result.output
        return result.stdout or result.output

    monkeypatch.chdir(tmp_path)
    shocks = 'shocks = {family="logit", weights=[0.5, 0.5], locations=[[0, 2], [0, -2]], scales=[1, 0.5]}'
    more = f"[simulate]\ntheta = [3.0, -0.2]\nunits = 3\nperiods = 4\n{shocks}"
    more += "\n[sampler]\nchains = 2\nwarmup = 200"
    (tmp_path / "gumbel.toml").write_text(f"{SMALL_BUS}{shocks}\n{more}")
    (tmp_path / "spec.toml").write_text(f'{SMALL_BUS}{shocks}\n{more}\n[prior]\nfamily = "logit"')
    assert len(command("simulate", "spec.toml").splitlines()) == 13
    for out, *flags in (
        ("a", "--draws=100"),
        ("a", "--draws=300", "--resume"),
        ("b", "--draws=300", "--seed=1"),
    ):
        command("run", "spec.toml", "--out", out, "--rungs=3", "--no-summary", *flags)
    command("run", "spec.toml", "--out=whole", "--rungs=3", "--no-summary", "--draws=300")
    assert parddc.open_run("a").draws["posterior"].equals(parddc.open_run("whole").draws["posterior"])
    assert "family logit against gumbel" in command("run", "gumbel.toml", "--out=a", "--resume", status=2)

    command("merge", "a", "b", "--out", "both")
    summary = json.loads(command("summary", "both", "--format=json"))
    assert summary["family"] == "logit" and summary["logit_evidence"]["posterior"] == summary["m"]["1"]
    low, high = summary["quantities"]["replacements"]["identified_set"]["likelihood"]
    assert low < summary["quantities"]["replacements"]["mean"] < high
    assert "The logit is m = 1." in command("summary", "both")
    assert "demand_0p5.replacements" in command("counterfactual", "both")
    command("export", "both", "--out=draws.mat")
    command("report", "both")
    page = (tmp_path / "both/report.html").read_text("utf-8")
    assert "The logit is m = 1." in page and "The identified set" in page
    assert parddc.open_run("both").draws["posterior"]["choice"].values.tolist() == ["keep", "replace"]


def test_sampled_transitions_a_horizon_and_python_outcomes_get_the_familys_draws():
    target = small_target(unknown=True, horizon=3)
    model = target.model.replace(outcomes={"own": lambda s: isinstance(s.shocks, parddc.LogitMixture)})
    run = parddc.sample(model, target.counts, prior=LOGIT, chains=2, warmup=100, draws=50, progress=False)
    draws = run.draws["posterior"]
    assert draws["own"].values.all() and draws["locations"].shape[-1] == 3
    assert draws["transition_probabilities"].values.std(axis=1).min() > 0


def test_shocks_of_the_wrong_shape_or_family_are_refused_by_name():
    with pytest.raises(parddc.InputError, match=r"1 locations a component.*need 2: one for each choice\."):
        parddc.solve(parddc.rust(), [1, 0], parddc.LogitMixture([1], [[0]], [1]))
    with pytest.raises(parddc.InputError, match="LogitMixture: scales must be positive"):
        parddc.LogitMixture([1], [[0, 0]], [0])
    with pytest.raises(parddc.InputError, match=r"prior\.family.*Did you mean 'logit'"):
        parddc.sample(parddc.rust(), np.ones((90, 2)), prior={"family": "Logits"})

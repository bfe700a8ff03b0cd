"""The values and slopes that the search for a set's ends works with, against full solves."""

import numpy as np
import pytest

import parddc
from parddc.inference.sets.likelihood_set import Coordinates, MixturePoint, criterion
from parddc.inference.sets.surface import MixtureSurface, Variations
from parddc.likelihood.solver import Solver
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.of_draws import Quantities
from parddc.store.folder import RunFolder
from tests.sensitivity.workers import POLICIES, QUANTITIES, sample_of
from tests.small_models import small_model, with_unknown_rows

STEP = 1e-6
OUTCOMES = {
    "walks": parddc.ExpectedCount("walk", start=0, periods=3),
    "welfare": parddc.Welfare(start=0),
    "coded": lambda solution: solution.ccp.ravel()[1],
}
CHANGES = {
    "dear": {"scale": {"a1": 2}, "payoffs": {"choices": "rest", "add": 0.3}},
    "closed": {"unavailable": {"choices": "run", "states": [0, 2]}},
}
MODELS = {
    "infinite horizon": small_model,
    "terminal values": lambda: small_model(horizon=3, terminal=np.arange(6.0)),
    "static": lambda: small_model(discount=0),
    "unknown transitions": lambda: with_unknown_rows(small_model()),
    "no intercepts": lambda: small_model(features=small_model().features[..., 2:], parameters=["a1", "b"]),
}


def assert_matches_full_solves(folder, quantities, names=None):
    target, random = folder.target, np.random.default_rng(0)
    coordinates = Coordinates(target, folder.draws(), False)
    mixture = np.c_[[0.5, 0.3, 0.2], [1.0, 0.4, 0.7], random.normal(size=(3, coordinates.width - 2))]
    # A short run's own parameters, with these shocks, may leave an observed choice a chance below rounding.
    theta = parddc.fit_logit(target.model, folder.data).theta[None]
    point = coordinates.point(folder.draws().take(np.array([-1]))._replace(theta=theta))
    point = point._replace(mixture=mixture)

    # No change, a move of the head, a move of each component, and a newcomer
    replaced, heads = np.array([-1, -1, 0, 1, 2, -1]), np.tile(point.head, (6, 1))
    heads[1] += STEP * random.normal(size=len(point.head))
    added = np.zeros((6, coordinates.width))
    added[2:5], added[5] = mixture + STEP * random.normal(size=mixture.shape), [STEP, *mixture[0, 1:] / 2]
    draws = []
    for head, index, component in zip(heads, replaced, added, strict=True):
        own = np.vstack([mixture[np.arange(3) != index], component[None][component[:1] > 0]])
        own[:, 0] /= own[:, 0].sum()
        draws.append(coordinates.draw(MixturePoint(head, own, point.transitions)))
    draws = type(draws[0]).stacked(draws)
    fit = criterion(target, draws, Solver(target.model, target.observed).solve_many(draws).loglik)

    for name, exact in quantities.scalars(draws, names).items():
        surface = MixtureSurface(
            target,
            coordinates,
            3,
            quantities.estimands,
            name,
            (lambda d, n=name: quantities.scalars(d, [n])[n]) if "coded" in name else None,
        )
        assert surface.at(point).value[0] == pytest.approx(exact[0], abs=1e-8), name
        found = surface.beside(point, Variations(heads, replaced, added))
        fitted = np.log(found.probabilities) @ surface.counts + surface.level + found.measured
        assert fitted[0] == pytest.approx(fit[0])
        for ours, theirs in ((found.value, exact), (fitted, fit)):
            slopes = pytest.approx((theirs - theirs[0]) / STEP, rel=1e-3, abs=1e-3)
            assert (ours - ours[0]) / STEP == slopes, name


@pytest.mark.parametrize("family", ["gumbel", "logit"])
@pytest.mark.parametrize("kind", MODELS)
def test_values_and_slopes_are_those_of_full_solves(tmp_path, kind, family):
    model = MODELS[kind]()
    counts = 50 * parddc.solve(model, [0.3, -0.4, 0.8, -0.5][: model.n_parameters]).ccp
    settings = {"chains": 1, "warmup": 10, "draws": 10, "progress": False, "prior": {"family": family}}
    parddc.sample(model, counts, out=tmp_path / "run", **settings)
    folder = RunFolder(tmp_path / "run")
    target = folder.target
    asked = target.model.replace(outcomes=OUTCOMES)
    quantities = Quantities(asked, Estimands.resolve(asked, CHANGES), target.family)
    assert_matches_full_solves(folder, quantities)


@pytest.mark.parametrize(("variant", "family"), [("infinite", "gumbel"), ("finite grid", "logit")])
def test_so_are_those_of_paths_formulas_elasticities_and_timed_policies(tmp_path, variant, family):
    settings = {"chains": 1, "warmup": 10, "draws": 10, "progress": False, "prior": {"family": family}}
    parddc.sample(*sample_of(variant), counterfactuals=POLICIES, out=tmp_path / "run", **settings)
    folder = RunFolder(tmp_path / "run")
    quantities = Quantities(folder.target.model, folder.estimands, folder.target.family)
    assert_matches_full_solves(folder, quantities, QUANTITIES)

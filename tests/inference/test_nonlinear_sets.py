"""Likelihood sets of models with nonlinear parameters."""

import numpy as np
import pytest

import parddc
from parddc.inference.sets.stored import credible_sets
from parddc.model.parameters.draws import Draws
from parddc.outcomes.of_draws import Quantities
from parddc.store.folder import RunFolder
from tests.nonlinear_models import estimated
from tests.real_runs import sample


def test_ends_keep_to_the_bounds_and_are_attained_by_their_points(tmp_path):
    model, theta = estimated(["beta", "wear"])
    model = model.replace(outcomes={"repairs": parddc.ChoiceShare("repair")})
    counts, changes = 300 * parddc.solve(model, theta).ccp, {"it": {"discount": 0.5, "scale": {"wear": 0.5}}}
    parddc.sample(
        model, counts, out=tmp_path / "run", counterfactuals=changes, chains=2, warmup=200, draws=700
    )
    folder, names = RunFolder(tmp_path / "run"), ["beta", "it.repairs.change"]
    sets = credible_sets(folder, names=names)
    quantities = Quantities(model, folder.estimands, folder.target.family)
    for name in names:
        (low, high), drawn = (sets.by_quantity[name][kind] for kind in ("likelihood", "likelihood_draws"))
        assert low <= drawn[0] < drawn[1] <= high
        # The data reject no discount, and draws that all but touch its bound need no search.
        assert low < (0.501 if name == "beta" else drawn[0])
        for end, point in zip((low, high), sets.points[name], strict=True):
            draw = Draws(folder.target.family, *(np.array([point[field]]) for field in Draws._fields[1:]))
            assert 0.5 <= point["theta"][-2] <= 0.99 and 0.1 <= point["theta"][-1] <= 0.9
            assert quantities.scalars(draw)[name] == pytest.approx(end, abs=1e-7)
            assert (
                parddc.log_likelihood(model, counts, draw.theta[0], draw.mixture(0))
                > sets.likelihood_bound - 1e-6
            )


def worn(unit):
    """Keeping a machine costs a power of its wear, so sampling standardises that cost's feature."""
    power = parddc.Parameter("power", 0.3, 2.5)

    def payoff(state, choice):
        return {"keep": 1, "cost": -((unit * state.wear) ** power)} if choice == "keep" else {}

    def transition(state, choice):
        return {"wear": [(min(state.wear + 1, 5), 0.6), (state.wear, 0.4)] if choice == "keep" else 0}

    return parddc.StateSpace(wear=range(6)).model(["renew", "keep"], payoff, transition, 0.9)


@pytest.mark.parametrize("cost", [0.5, 0.03])
def test_a_held_coefficient_that_moves_with_a_parameter_has_ends_of_its_own(tmp_path, cost):
    """The smaller cost is so unclear that the set has its other sign too."""
    model = worn(3)
    counts = 60 * parddc.solve(model, [1.5, cost / 3, 1]).ccp
    sample(counts, model, out=tmp_path / "run", draws=600, parameters={"cost": {"fixed": "logit"}})
    folder = RunFolder(tmp_path / "run")
    assert "cost" in folder.target.standardised.scaled
    sets = credible_sets(folder, names=["cost", "scale"])
    quantities = Quantities(model, folder.estimands, folder.target.family)
    assert (sets.by_quantity["cost"]["likelihood"][0] < 0) == (cost < 0.1)
    for name, entry in sets.by_quantity.items():
        (low, high), drawn = entry["likelihood"], entry["likelihood_draws"]
        assert low < drawn[0] < drawn[1] < high
        for end, point in zip((low, high), sets.points[name], strict=True):
            draw = Draws(folder.target.family, *(np.array([point[field]]) for field in Draws._fields[1:]))
            assert quantities.scalars(draw)[name] == pytest.approx(end, rel=1e-6)
            loglik = parddc.log_likelihood(model, counts, draw.theta[0], draw.mixture(0))
            assert loglik > sets.likelihood_bound - 1e-6

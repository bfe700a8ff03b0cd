"""Values from an independent implementation, and from Rust (1987), that need no sampling."""

import numpy as np
import pandas as pd
import pytest

import parddc
from benchmarks.baselines.dense_numpy import DenseNumpy
from parddc.inference.logit.uncertainty.intervals import logit_intervals
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.spec.specification import read_specification
from tests.public_data import REFERENCE, paper_specification, public_file
from tests.small_models import answers

ILLNESS_SHOCKS = {
    "gilleskie_logit": None,
    "gilleskie_mixture": parddc.Mixture(
        [0.5568, 0.4432], [[-0.4683, 3.4628, -0.0914], [0.9798, -2.2437, 1.3496]], [3.7045, 0.6378]
    ),
}


def load(name):
    reference = REFERENCE[name]
    return read_specification(paper_specification(name)), reference


def to_digits(value, digits):
    """Matches whatever rounds to `value` at so many significant digits."""
    return pytest.approx(value, abs=0.51 * 10.0 ** (np.floor(np.log10(abs(value))) + 1 - digits))


@pytest.mark.parametrize("name", ILLNESS_SHOCKS)
def test_the_illness_model_at_its_data_generating_values(name):
    specification, reference = load(name)
    model, shocks, expected = (
        specification.model,
        ILLNESS_SHOCKS[name],
        reference["at_data_generating_values"],
    )
    theta = np.array([-1.25, -0.83, -2.08, 1, expected.pop("theta6")])
    loglik = parddc.log_likelihood(model, specification.data.counts, theta, shocks)
    assert loglik == to_digits(expected.pop("loglik"), 11)
    assert parddc.solve(model, theta, shocks).ccp[1] == pytest.approx(
        expected.pop("ccp_of_state_1"), abs=1e-9
    )
    values = answers(model, Draws.of(theta, shocks, 4), **specification.counterfactuals)
    for quantity, value in expected.items():
        assert values[quantity][0] == to_digits(value, 10 if quantity == "scale" else 8), quantity


@pytest.mark.parametrize("name", [*ILLNESS_SHOCKS, "madison"])
def test_logit_estimates_and_errors_agree(name):
    """The reference's optimiser stopped up to 2e-4 standard errors short, so NumPy confirms the maximum."""
    specification, reference = load(name)
    estimands = Estimands.resolve(specification.model, specification.counterfactuals)
    result = logit_intervals(specification.model, specification.data, estimands)
    assert result["converged"] and result["loglik"] == pytest.approx(reference["mle"]["loglik"], abs=5e-6)
    for quantity, expected in reference["mle"]["quantities"].items():
        found = result["quantities"][quantity]
        assert found["estimate"] == pytest.approx(expected["estimate"], abs=1e-3 * expected["se"]), quantity
        assert found["se"] == to_digits(expected["se"], 4), quantity
    fit = parddc.fit_logit(specification.model, specification.data.counts)
    slope = DenseNumpy(specification.model, specification.data.counts)(fit.theta)[1]
    assert (np.abs(fit.covariance @ slope) <= 1e-7 * fit.se).all()


def test_the_bus_datas_increments():
    specification, reference = load("madison")
    assert specification.increment_counts == reference["increment_counts"]


@pytest.mark.parametrize(("name", "per_state"), [("rust_n3", 3), ("rust_n10", 10)])
def test_the_bus_populations_replacement_probabilities(name, per_state):
    specification, reference = load(name)
    for state, value in reference["replacement_probability"].items():
        assert specification.data.counts[int(state), 1] / per_state == to_digits(value, 10)


def test_rusts_table_ix_for_group_4():
    panel = pd.read_csv(public_file("madison_group4.csv"))
    panel = panel[panel["period"] > panel.groupby("bus")["period"].transform("min")]
    counts = np.zeros((90, 2))
    np.add.at(counts, (panel["state"], panel["choice"]), 1)
    fit = parddc.fit_logit(parddc.rust(discount=0.9999, increments=(0.3919, 0.5953, 0.0128)), counts)
    assert fit.theta.sum() == to_digits(10.075, 5)
    assert -1000 * fit.theta[1] == to_digits(2.293, 4)
    assert fit.loglik == to_digits(-163.584, 6)

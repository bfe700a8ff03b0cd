import numpy as np
import pytest
from scipy.signal import lfilter

from parddc.inference.diagnostics.convergence import convergence
from parddc.inference.summaries.descriptions import describe, hpd


def autoregression(rho, shape=(4, 20_000), seed=0):
    """Chains with variance one, whose effective share of draws is (1 - rho) / (1 + rho)."""
    noise = np.random.default_rng(seed).normal(size=shape)
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=1)


@pytest.mark.parametrize("rho", [0, 0.5, 0.9])
def test_effective_draws_and_error_match_an_autoregression(rho):
    draws = autoregression(rho)
    effective = draws.size * (1 - rho) / (1 + rho)
    found = convergence(draws)
    assert found.verdict == "ok"
    assert found.ess_bulk == pytest.approx(effective, rel=0.15)
    assert found.mcse == pytest.approx(effective**-0.5, rel=0.1)


def test_diagnostics_do_not_depend_on_units():
    draws = autoregression(0.5, (4, 1000))
    usual, tiny = convergence(draws), convergence(1e-20 * draws)
    assert tiny[:3] == pytest.approx(usual[:3])
    assert tiny.mcse * 1e20 == pytest.approx(usual.mcse)


@pytest.mark.parametrize("fault", ["shifted", "wider", "drifting"])
def test_one_odd_chain_is_unmixed(fault):
    draws = autoregression(0, (4, 1000))
    draws[0] = {
        "shifted": draws[0] + 1,
        "wider": 3 * draws[0],
        "drifting": draws[0] + np.linspace(-2, 2, 1000),
    }[fault]
    assert convergence(draws).verdict == "unmixed"


def test_a_lone_chain_is_compared_with_itself():
    draws = autoregression(0, (1, 2001))
    assert convergence(draws).verdict == "ok"
    assert convergence(draws + np.linspace(0, 2, 2001)).verdict == "unmixed"


@pytest.mark.parametrize(
    ("verdict", "draws"),
    [
        ("constant", np.full((4, 100), 0.3)),
        ("stuck", np.arange(4.0)[:, None] * np.ones(100)),
        ("undefined", np.where(autoregression(0, (4, 100)) > 1, np.nan, 0.5)),
        ("short", autoregression(0, (4, 10))),
    ],
)
def test_draws_beyond_diagnosis_get_a_verdict_and_no_numbers(verdict, draws):
    found = convergence(draws)
    assert found.verdict == verdict
    assert np.isnan(found[:4]).all()


def test_a_sticky_count_is_imprecise_in_its_tail():
    draws = 1 + (autoregression(0.998, (4, 5000)) > 0)
    assert convergence(draws).ess_tail < 400


def test_the_hpd_interval_of_an_exponential_starts_at_zero():
    draws = np.random.default_rng(0).exponential(size=(4, 50_000))
    assert hpd(draws, 0.9) == pytest.approx([0, np.log(10)], abs=0.03)


def test_too_few_draws_give_no_interval():
    assert hpd(np.arange(10.0), 0.95) is None


def test_a_quantity_missing_in_one_draw_gets_no_moments():
    found = describe(np.r_[np.nan, np.arange(99.0)][None], 0.9)
    assert np.isnan(found["mean"])
    assert (found["hpd"], found["undefined_draws"]) == (None, 1)

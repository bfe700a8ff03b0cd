import numpy as np
import pytest
from scipy import stats

from parddc import InputError, Mixture
from parddc.sampler.prior import Prior
from parddc.sampler.prior_draws import prior_draws
from parddc.sampler.settings import Settings
from tests.sampler.invariance import small_target


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Settings(components=5000), "limit of 50 components.*12 GB"),
        (lambda: Prior(max_components=5000), "prior.max_components is 5,000.*12 GB"),
        (lambda: Mixture(np.full(2000, 5e-4), np.zeros((2000, 1)), np.ones(2000)), "limit of 1,000.*64 kB"),
        (lambda: Settings(components=0), "components must be a whole number from 1 to 50"),
        (lambda: Settings(draws=2.5), "draws must be a whole number"),
        (lambda: Settings(chains=True), "chains must be a whole number"),
        (lambda: Settings(algorithm="nuts"), "'default' or 'paper'"),
        (lambda: Prior(location=[0, 2]), r"prior.location must be a list of \[weight, mean, sd\]"),
        (lambda: Prior(log_scale=[[1, 0, 0]]), "every sd must be positive"),
        (lambda: Prior(location=[[0.5, 0, 1]]), "sum to one"),
        (lambda: Prior(concentration=0), "must be positive"),
    ],
)
def test_a_wrong_setting_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_prior_draws_have_the_stated_marginals():
    draws = prior_draws(small_target(), 5000, seed=0, components=3)
    assert stats.kstest(draws.weights[:, 0], stats.beta(1, 2).cdf).pvalue > 1e-4
    assert stats.kstest(draws.theta[:, 1], stats.norm(0.3, 0.6).cdf).pvalue > 1e-4

    def location(x):
        return 0.6 * stats.norm.cdf(x, -0.5, 0.8) + 0.4 * stats.norm.cdf(x, 1.0, 1.2)

    assert stats.kstest(draws.locations[:, 2, 1], location).pvalue > 1e-4

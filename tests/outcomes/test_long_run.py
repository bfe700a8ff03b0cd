"""Long runs of chains that fall apart, or nearly so."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

import parddc
from parddc.outcomes.markov import long_run
from parddc.outcomes.markov.long_run import LongRun


def regimes():
    """Two mirror images, between which only the third choice moves."""
    features = np.zeros((2, 3, 1))
    features[:, 2] = -1
    available = np.array([[True, False, True], [False, True, True]])
    return parddc.Model([np.eye(2), np.eye(2), np.eye(2)[::-1]], features, 0.9, available=available)


@pytest.mark.parametrize("cost", [1, 10, 18, 25, 35, 300])
def test_mirror_images_share_the_long_run_however_seldom_they_are_left(cost):
    solution = parddc.solve(regimes(), [cost])
    assert parddc.ChoiceShare(0)(solution) == pytest.approx(solution.ccp[0, 0] / 2, abs=1e-7)


def test_a_long_run_that_cannot_be_computed_is_refused(monkeypatch):
    assert np.isnan(LongRun(regimes())(np.array([[[1.0, 0, 0], [0, 1, 0]]]))).all()
    monkeypatch.setattr(long_run, "MOST_ELIMINATED", 1)
    with pytest.raises(parddc.SolveError, match="seldom left"):
        parddc.ChoiceShare(0)(parddc.solve(regimes(), [35]))


def in_fractions(moves):
    """The stationary distribution by Gauss-Jordan elimination, with no rounding."""
    n, rates = len(moves), np.vectorize(Fraction)(moves)
    rates[range(n), range(n)] -= rates.sum(axis=1)
    table = np.hstack([rates.T, np.zeros((n, 1), int)])
    table[-1] = Fraction(1)
    for i in range(n):
        table[i] /= table[i, i]
        table -= np.outer(table[:, i] * (np.arange(n) != i), table[i])
    return table[:, -1].astype(float)


@pytest.mark.parametrize("seed", range(8))
def test_nearly_separate_regimes_within_separate_types_match_exact_arithmetic(seed):
    random, types = np.random.default_rng(seed), 1 + seed % 2
    stay = [sparse.block_diag(random.dirichlet(np.ones(2), (3, 2))) for _ in range(types)]
    move = random.dirichlet(np.ones(6), (types, 6))
    matrices = [sparse.block_diag(parts).toarray() for parts in (stay, move)]
    model = parddc.Model(matrices, random.normal(size=(6 * types, 2, 1)), 0.9)
    rare = 10.0 ** (-2 - 3 * seed) * random.random(6 * types)
    ccp = np.column_stack([1 - rare, rare])
    moves, weights = np.einsum("xd,dxy->xy", ccp, matrices), np.array([[1.0], [0.3, 0.7]][types - 1])
    exact = [w * in_fractions(moves[6 * t : 6 * t + 6, 6 * t : 6 * t + 6]) for t, w in enumerate(weights)]
    found = LongRun(model, np.repeat(weights / 6, 6))(ccp[None])[0]
    assert found == pytest.approx(np.concatenate(exact), rel=1e-6)


def test_thousands_of_types_share_one_solve():
    n, stay = 5000, sparse.eye_array(5000, format="csr")
    slopes, weights = np.linspace(-1, 1, n), np.linspace(0, 1, n)
    model = parddc.Model([stay, stay], np.stack([0 * slopes, slopes], 1)[..., None], 0.9)
    share = parddc.ChoiceShare(1, start=list(range(n)), weights=weights)(parddc.solve(model, [1.0]))
    assert share == pytest.approx(np.average(1 / (1 + np.exp(-slopes)), weights=weights))

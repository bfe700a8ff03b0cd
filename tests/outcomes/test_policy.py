import numpy as np
import pytest

import parddc
from parddc.outcomes.markov.long_run import LongRun
from parddc.outcomes.markov.policy import Totals
from tests.random_models import STRUCTURES, random_model, with_unknown_increments
from tests.small_models import dense

CHANCES = np.array([[0.7, 0.1, 0.15, 0.05], [0.1, 0.2, 0.3, 0.4]])


def chains(structure):
    """A model with unknown transitions, choice probabilities for two draws, and each draw's chain."""
    model = with_unknown_increments(random_model(structure))
    known = [
        model.replace(transitions=model.transition_prior.fill(model.transitions, row)) for row in CHANCES
    ]
    ccp = np.array([parddc.solve(each, [0.3, -0.2, 0.1]).ccp for each in known])
    return model, ccp, np.einsum("nxd,ndxy->nxy", ccp, [dense(each) for each in known])


@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_long_run_distribution_is_the_limit_of_the_chain(structure):
    model, ccp, moves = chains(structure)
    limit = np.linalg.matrix_power(moves, 2**16)[:, 0]
    assert LongRun(model)(ccp, CHANCES) == pytest.approx(limit, abs=1e-9)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_totals_until_a_set_solve_the_dense_system(structure):
    model, ccp, moves = chains(structure)
    until = np.arange(model.n_states) % 11 == 0
    expected = np.linalg.solve(np.eye(model.n_states) - moves * ~until, ccp).transpose(0, 2, 1)
    assert Totals(model, until)(ccp, ccp.transpose(0, 2, 1), CHANCES) == pytest.approx(expected, rel=1e-8)

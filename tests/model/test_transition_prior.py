import numpy as np
import pytest

from parddc import InputError
from parddc.model.transitions.prior import TransitionPrior
from tests.small_models import dense, small_model

# After choice 1, states 0 and 5 share the chances of staying and of rising. State 5 cannot rise.
SHARED = {
    "concentration": [1, 3],
    "groups": [0, 2],
    "choice": [1, 1, 1, 1],
    "source": [0, 0, 5, 5],
    "target": [0, 1, 5, 5],
    "index": [0, 1, 0, 1],
}


def test_unknown_rows_are_at_their_mean_and_the_others_as_given():
    model = small_model(transition_prior=TransitionPrior(**SHARED))
    expected = dense(small_model())
    expected[1, [0, 5]] = [[0.25, 0.75, 0, 0, 0, 0], [0, 0, 0, 0, 0, 1]]
    assert np.array_equal(dense(model), expected)
    other = model.transition_prior.fill(model.transitions, np.array([0.9, 0.1]))
    expected[1, 0, :2] = 0.9, 0.1
    assert np.array_equal([matrix.toarray() for matrix in other], expected)


def test_the_prior_outlives_other_changes_but_not_new_transitions():
    model = small_model(transition_prior=TransitionPrior(**SHARED))
    assert model.replace(discount=0.5).transition_prior is model.transition_prior
    assert model.replace(transitions=dense(model)).transition_prior is None


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"concentration": [0, 3]}, "positive and finite"),
        ({"groups": [0, 1]}, "rise from 0 to 2"),
        ({"index": [0, 1, 1, 1]}, "row of state 5 after choice 1"),
        ({"index": [0, 1, 0, 2]}, "below 2"),
        ({"target": [0, 1, 5]}, "one length"),
        ({"target": [0, 1, 5, -1]}, "count from 0"),
        ({"target": [0, 1, 5, 4.5]}, "whole numbers"),
        ({"target": [0, 1, 5, 6]}, "does not have"),
    ],
)
def test_a_prior_whose_rows_would_not_be_distributions_is_refused(changes, expected):
    with pytest.raises(InputError, match=expected):
        small_model(transition_prior=TransitionPrior(**SHARED | changes))


def test_transitions_that_vary_by_period_need_a_prior_with_periods():
    with pytest.raises(InputError, match="vary by period"):
        small_model(horizon=3, transition_prior=TransitionPrior(**SHARED))


"""`TransitionPrior` places Dirichlet probabilities in a model's transitions."""

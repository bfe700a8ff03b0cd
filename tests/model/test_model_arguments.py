import pickle

import numpy as np
import pytest
from scipy import sparse

import parddc
from parddc import InputError, Model
from parddc.model import limits

S, C, P = 5, 3, 4


def arrays(*periods):
    rng = np.random.default_rng(0)
    return {
        "transitions": rng.dirichlet(np.ones(S), (*periods, C, S)),
        "features": rng.normal(size=(*periods, S, C, P)),
        "discount": 0.9,
    }


def refusal(**changes):
    with pytest.raises(InputError) as caught:
        Model(**arrays() | changes)
    return str(caught.value)


@pytest.mark.parametrize(
    "convert", [np.ndarray.tolist, np.asfortranarray, sparse.csr_matrix, sparse.coo_array, sparse.lil_array]
)
def test_every_form_of_a_matrix_gives_the_same_transitions(convert):
    given = arrays()
    model = Model(**given | {"transitions": [convert(matrix) for matrix in given["transitions"]]})
    assert np.array_equal([matrix.toarray() for matrix in model.transitions], given["transitions"])


def test_a_model_shares_no_memory_with_its_arguments_and_cannot_be_written_to():
    given = arrays()
    model, expected = Model(**given), Model(**arrays())
    given["features"][:] = given["transitions"][:] = 0
    assert np.array_equal(model.features, expected.features)
    assert np.array_equal(model.transitions[0].data, expected.transitions[0].data)
    for array in (model.features, model.available, model.transitions[0].data):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


@pytest.mark.parametrize("order", [(1, 0, 2), (2, 0, 1), (1, 2, 0), (2, 1, 0), (0, 2, 1)])
def test_the_advice_for_features_with_mixed_axes_puts_them_right(order):
    features = arrays()["features"]
    mixed = features.transpose(order)
    message = refusal(features=mixed)
    assert f"({', '.join(np.array(['states', 'choices', 'parameters'])[list(order)])})" in message
    advice = eval(message.partition("reorder them with ")[2].rstrip("."), {"numpy": np, "array": mixed})
    assert np.array_equal(advice, features)


@pytest.mark.parametrize("order", [(1, 2, 0), (1, 0, 2)])
def test_the_advice_for_transitions_with_mixed_axes_puts_them_right(order):
    transitions = arrays()["transitions"]
    mixed = transitions.transpose(order)
    advice = refusal(transitions=mixed).partition("if so, use ")[2].rstrip(".")
    assert np.array_equal(eval(advice, {"numpy": np, "array": mixed}), transitions)


def test_names_expose_swapped_axes_that_the_shape_alone_would_not():
    given = arrays() | {"transitions": np.full((2, 2, 2), 0.5), "features": np.ones((2, 2, 3))}
    Model(**given, parameters=["a", "b", "c"])
    assert "2 names, but the model's arrays have 3 parameters" in refusal(**given, parameters=["a", "b"])


def with_entry(name, cell, value):
    array = arrays()[name]
    array[cell] = value
    return {name: array}


CLOSED = np.arange(S)[:, None] != np.full(C, 2)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"transitions": arrays()["transitions"].swapaxes(1, 2)}, "seems to be transposed"),
        (with_entry("transitions", (1, 3), 0.1), "choice 1: the row of state 3 sums to 0.5"),
        (with_entry("transitions", (1, 3), 0), "say so in `available`"),
        (with_entry("transitions", (2, 0, 4), -0.5), "from state 0 to state 4 is -0.5"),
        (with_entry("transitions", (2, 0, 4), np.nan), "from state 0 to state 4 is nan"),
        ({"transitions": np.eye(S)}, "one sparse matrix a choice"),
        ({"transitions": sparse.eye_array(S)}, "one sparse matrix a choice"),
        ({"transitions": [np.eye(S)]}, "two choices or more"),
        ({"transitions": [np.eye(S), np.eye(S), np.eye(S + 1)]}, "their shapes are"),
        ({"transitions": 1j * arrays()["transitions"]}, "real numbers"),
        ({"transitions": arrays(7)["transitions"]}, "horizon is None"),
        ({"transitions": arrays(7)["transitions"].swapaxes(0, 1), "horizon": 7}, "seem to be swapped"),
        ({"features": arrays(7)["features"]}, "needs a horizon"),
        ({"features": arrays(7)["features"].swapaxes(0, 1), "horizon": 7}, "(states, periods, choices,"),
        (with_entry("features", (4, 1, 2), -np.inf), "theta2 for choice 1 in state 4 is -inf"),
        ({"features": [[1, 2], [3]]}, "rectangular"),
        ({"features": np.zeros((S, C, 0))}, "no parameters"),
        ({"available": np.ones((C, S))}, "seem to be (choices, states)"),
        ({"available": np.full((S, C), 2)}, "only True and False"),
        ({"available": CLOSED}, "no choice can be made in state 2"),
        *[({"discount": value}, "below 1") for value in (1, -0.1, np.nan, "0.9", True)],
        *[({"horizon": value}, "number of periods") for value in (0, 2.5, np.inf, "3")],
        ({"terminal": np.zeros(S)}, "need a horizon"),
        ({"terminal": np.zeros((P, S)), "horizon": 2}, "seem to be (parameters, states)"),
        ({"parameters": "abcd"}, "list of names"),
        ({"parameters": ["a", "b", "a", "c"]}, "'a' appears 2 times"),
        ({"parameters": ["a", "b", "scale", "c"]}, "another reported quantity"),
        ({"choices": ["a", "b\n", "c"]}, "printable"),
        ({"known": {"thet1": 1}}, "Did you mean 'theta1'"),
        ({"states": {"age": [1, 2, 3]}}, "'age' has 3 values"),
        ({"states": {"age": [1, 2, 3, 2, 5]}}, "states 1 and 3 are both age=2"),
        ({"states": {"period": range(S)}}, "another column of a panel"),
        ({"defaults": {"priors": {}}}, "Did you mean 'prior'"),
        ({"transition_prior": 1.0}, "estimate_transitions"),
    ],
)
def test_a_wrong_argument_is_named_with_its_cause(changes, expected):
    assert expected in refusal(**changes)


def test_whatever_an_unavailable_choice_holds_is_ignored():
    available = np.ones((S, C), dtype=bool)
    available[3, 1] = False
    messy = arrays() | with_entry("features", (3, 1), np.nan) | with_entry("transitions", (1, 3), np.nan)
    first, second = (parddc.solve(Model(**a, available=available), np.ones(P)) for a in (arrays(), messy))
    assert second.ccp == pytest.approx(first.ccp, abs=1e-12) and second.ccp[3, 1] == 0


def test_rows_rounded_in_a_file_are_made_to_sum_to_one():
    model = Model(**arrays() | {"transitions": arrays()["transitions"].round(7)})
    assert max(abs(matrix.sum(axis=1) - 1).max() for matrix in model.transitions) < 1e-13


@pytest.mark.parametrize("periods", [(), (4,)])
def test_its_arguments_and_a_pickle_both_make_the_same_model(periods):
    more = {"horizon": 4, "terminal": np.ones((S, P))} if periods else {}
    model = Model(**arrays(*periods), **more, states={"age": range(S)}, known={"theta0": 2})
    expected = parddc.solve(model, np.ones(P)).ccp
    for again in (model.replace(), pickle.loads(pickle.dumps(model))):
        assert np.array_equal(parddc.solve(again, np.ones(P)).ccp, expected)
        assert again.known == {"theta0": 2} and again.state_label(3) == "age=3"


def test_wrong_counts_are_named_by_state_and_choice():
    model = parddc.gilleskie()
    counts = np.zeros(model.shape)
    with pytest.raises(InputError, match=r"seem to be \(choices, states\)"):
        model.check_counts(counts.T)
    counts[0, 2] = 3
    with pytest.raises(InputError, match=r"absent has a count of 3 in state 0 \(duration=0.*not available"):
        model.check_counts(counts)
    with pytest.raises(InputError, match="not negative"):
        model.check_counts(-counts)


def test_parameters_can_be_given_by_name_in_any_order():
    model = Model(**arrays(), parameters=list("abcd"), known={"b": 7})
    assert model.theta_vector({"d": 4, "a": 1, "c": 3}).tolist() == [1, 7, 3, 4]
    with pytest.raises(InputError, match="no value for c"):
        model.theta_vector({"d": 4, "a": 1})


def huge(*shape):
    """An array that takes no memory, so that only a check of its shape can be quick."""
    return np.broadcast_to(0.0, shape)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: parddc.rust(states=10**9), r"1,000,000,000 states.*96 GB"),
        (lambda: parddc.gilleskie(max_duration=10**4), r"states.*TB"),
        (lambda: parddc.StateSpace(a=range(10**5), b=range(10**5)), r"10,000,000,000 states.*GB"),
        (lambda: Model(huge(2, 10**5, 10**5), huge(10**5, 2, 1), 0.9), r"entries.*240 GB.*sparse"),
        (lambda: Model(huge(101, 2, 2), huge(2, 101, 1), 0.9), r"101 choices.*kB"),
        (lambda: Model(huge(2, 2, 2), huge(2, 2, 501), 0.9), r"501 parameters.*kB"),
        (lambda: Model(**arrays(), horizon=10**9), r"periods.*960 GB"),
        (lambda: Model(huge(2, 999, 999), huge(999, 2, 99), 0.9, horizon=9999), r"feature values.*GB"),
        (lambda: parddc.simulate(parddc.rust(), [1, 0], units=10**9, periods=9), r"rows.*GB"),
    ],
)
def test_a_size_past_its_limit_is_refused_with_the_memory_it_would_need(make, expected):
    with pytest.raises(InputError, match=expected):
        make()


def test_the_limits_themselves_are_allowed():
    size = (2, limits.MAX_CHOICES, limits.MAX_PARAMETERS)
    assert Model(np.full((size[1], 2, 2), 0.5), np.ones(size), 0.9).features.shape == size
    assert Model(**arrays(), horizon=limits.MAX_HORIZON).shape[0] == limits.MAX_HORIZON


"""`Model` checks its arguments, and names the cause of a mistake."""

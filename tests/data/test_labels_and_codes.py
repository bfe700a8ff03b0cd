"""One rule decides between a value's label and its code, in every format that has both."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parddc.data.reading import read_data
from parddc.errors import InputError
from parddc.likelihood.simulated.panels import simulate
from tests.data.panels import BUS, COUNTS, MOVES, PANEL, counted, moves_by_loop, moves_of, refused

FOUR = PANEL.assign(state=PANEL.state % 4)


def named(*choices):
    return BUS.replace(choices=list(choices), outcomes={})


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def save(frame, **labels):
        path = tmp_path / f"panel.{request.param}"
        if request.param == "dta":
            frame.to_stata(path, value_labels=labels, write_index=False, version=118)
        else:
            pyreadstat.write_sav(frame, str(path), variable_value_labels=labels)
        return path

    return save


@pytest.fixture(params=["frame", "nullable", "csv", "parquet", "xlsx"])
def booleans(request, tmp_path):
    """The panel with True for keep."""
    frame, path = PANEL.assign(choice=PANEL.choice == 0), tmp_path / f"panel.{request.param}"
    if request.param in ("frame", "nullable"):
        return frame.astype({"choice": bool if request.param == "frame" else "boolean"})
    getattr(frame, "to_" + request.param.replace("xlsx", "excel"))(path, index=False)
    return path


def test_booleans_are_translated_or_named_as_any_label_is(booleans):
    for true, false in (("True", "False"), ("TRUE", "false"), (True, False), (1, 0)):
        data = read_data(BUS, booleans, labels={"choice": {true: "keep", false: "replace"}})
        assert np.array_equal(data.counts, COUNTS)
    assert np.array_equal(read_data(named("true", "false"), booleans).counts, COUNTS)
    assert np.array_equal(read_data(named("no", "yes"), booleans).counts, COUNTS[:, ::-1])
    refused(lambda: read_data(named("yes", "no"), booleans), "'yes' by its label but 'no' by its number")
    refused(lambda: read_data(BUS, booleans, labels={"choice": {"True": "keep"}}), "Translate every value")
    refused(lambda: read_data(BUS, booleans, labels={"choice": {"yes": "keep"}}), "nor is any other value")


def wear(labelled, values, labels, codes):
    model = BUS.replace(states={"wear": values})
    frame = FOUR.assign(wear=np.take(codes, FOUR.state)).drop(columns="state")
    return model, labelled(frame, wear=dict(zip(codes, labels, strict=True)))


def test_a_label_that_contradicts_its_code_names_both_readings(labelled):
    model, path = wear(labelled, range(1, 13), ["1", "2", "3", "4+"], [2, 3, 4, 1])
    refused(lambda: read_data(model, path), "(labelled '1') means 1 by its label but 2 by its number")
    assert np.array_equal(read_data(model, path, labels={"wear": {"4+": 4}}).counts, counted(BUS, FOUR))
    by_codes = counted(BUS, FOUR.assign(state=(FOUR.state + 1) % 4))
    assert np.array_equal(read_data(model, path, read_as="codes").counts, by_codes)


@pytest.mark.parametrize(("unit", "first"), [("", 0), ("", 1), (" years", 0)])
def test_bins_labelled_by_their_edges_are_not_guessed(labelled, unit, first):
    edges = [f"{edge}{unit}" for edge in (0, 3, 6, 9)]
    model, path = wear(labelled, range(12), edges, range(first, 4 + first))
    refused(lambda: read_data(model, path), "by its label", "read_as.wear")
    data = read_data(model, path, read_as={"wear": "codes"}, first_state=first)
    assert np.array_equal(data.counts, counted(BUS, FOUR))
    if not unit:
        data = read_data(model, path, read_as={"wear": "labels"})
        assert np.array_equal(data.counts, counted(BUS, FOUR.assign(state=3 * FOUR.state)))


@pytest.mark.parametrize("labels", [["0", "50", "100", "150"], ["0-4", "5-9", "10-14", "15+"], list("abcd")])
def test_labels_on_another_scale_leave_the_codes_to_decide(labelled, labels):
    data = read_data(*wear(labelled, range(12), labels, range(4)))
    assert np.array_equal(data.counts, counted(BUS, FOUR)) and f"{labels[1]!r} as 1" in data.description


@pytest.mark.parametrize(
    "words", [("Keep engine", "Replace engine"), ("kept", "replaced"), ("Don't replace", "Replace it")]
)
def test_labels_that_resemble_the_names_must_agree_with_their_codes(labelled, words):
    assert np.array_equal(read_data(BUS, labelled(PANEL, choice=dict(enumerate(words)))).counts, COUNTS)
    path = labelled(PANEL.assign(choice=1 - PANEL.choice), choice=dict(enumerate(words[::-1])))
    refused(lambda: read_data(BUS, path), "by its label", "labels.choice")
    for own in (words, (1, 0)):
        data = read_data(BUS, path, labels={"choice": dict(zip(own, BUS.choices, strict=True))})
        assert np.array_equal(data.counts, COUNTS)


def test_one_label_that_is_another_choices_name_is_refused(labelled):
    refused(lambda: read_data(BUS, labelled(PANEL, choice={0: "replace"})), "'replace' by its label")


def test_a_label_can_mark_a_missing_value(labelled):
    frame = PANEL.assign(state=PANEL.state.mask(PANEL.index == 4, 11))
    refused(lambda: read_data(BUS, labelled(frame, state={11: "NA"})), "row 5,", "missing")
    data = read_data(BUS, labelled(frame, state={11: "Refused"}), missing="drop", missing_values=["refused"])
    assert np.array_equal(data.counts, counted(BUS, PANEL.drop(4)))


def encoded(text):
    """As Stata's encode numbers text."""
    codes, labels = pd.factorize(text, sort=True)
    return codes + 1, dict(enumerate(labels, 1))


@pytest.mark.parametrize("spelling", ["2020m{}", "20{:02}"])
def test_encoded_periods_and_weights_are_read_by_their_labels(labelled, spelling):
    panel = PANEL[(PANEL.period < 12) & (PANEL.period != 6)].assign(w=lambda rows: 5 + 5 * (rows.id % 2))
    (period, periods), (w, weights) = (
        encoded((panel.period + 1).map(spelling.format)),
        encoded(panel.w.astype(str)),
    )
    path = labelled(panel.assign(period=period, w=w), period=periods, w=weights)
    assert moves_of(read_data(BUS, path)) == moves_by_loop(panel)
    assert np.array_equal(read_data(BUS, path, weight="w").counts, counted(BUS, panel, "w"))


def test_waves_labelled_by_their_years_follow_each_other(labelled):
    assert (
        moves_of(read_data(BUS, labelled(PANEL, period={t: str(1990 + 2 * t) for t in range(14)}))) == MOVES
    )


def test_numbers_that_are_names_and_positions_at_once_are_not_guessed(tmp_path):
    model = named("1", "0")
    PANEL.to_csv(tmp_path / "panel.csv", index=False)
    for source in (PANEL, tmp_path / "panel.csv"):
        refused(lambda source=source: read_data(model, source), 'read_as = "labels"', "first_choice = 0")
        assert np.array_equal(read_data(model, source, first_choice=0).counts, COUNTS)
        assert np.array_equal(read_data(model, source, read_as="labels").counts, COUNTS[:, ::-1])
    assert np.array_equal(read_data(model, PANEL.astype({"choice": str})).counts, COUNTS[:, ::-1])


def test_data_that_are_said_to_count_do_so_although_a_name_is_a_numeral():
    rows = PANEL[PANEL.choice == 1]
    assert read_data(named("1", "2+"), rows, first_choice=0, first_state=0).counts.sum(axis=0)[0] == 0
    assert read_data(named("1", "2+"), rows, first_state=0).counts.sum(axis=0)[1] == 0


@pytest.mark.parametrize(
    "choices", [("1", "0"), ("1", "2"), ("40", "20"), ("1", "2+"), ("none", "0"), ("0", "1")]
)
def test_a_simulated_panel_is_read_back_whatever_the_choices_are_called(choices, tmp_path):
    model = named(*choices)
    panel = simulate(model, [1.0, -0.3], units=8, periods=10)
    panel.to_csv(tmp_path / "panel.csv", index=False)
    panel.to_stata(tmp_path / "panel.dta", write_index=False)
    for source in (panel, tmp_path / "panel.csv", tmp_path / "panel.dta"):
        assert np.array_equal(read_data(model, source).counts, counted(model, panel))
    assert np.array_equal(read_data(model, panel, first_choice=0).counts, counted(model, panel))


@given(st.permutations(range(4)), st.permutations(range(4)))
def test_numerals_as_labels_are_read_only_if_their_codes_agree(tmp_path_factory, labels, codes):
    path = tmp_path_factory.getbasetemp() / "numerals.dta"
    frame = FOUR.assign(state=np.take(codes, FOUR.state))
    frame.to_stata(path, value_labels={"state": dict(zip(codes, map(str, labels), strict=True))})
    try:
        assert np.array_equal(read_data(BUS, path).counts, counted(BUS, frame)) and labels == codes
    except InputError as error:
        assert labels != codes and "read_as.state" in str(error)

"""An estimated law keeps what the model's own depends on, or names what it drops."""

import logging

import numpy as np
import pandas as pd
import pytest

import parddc
from parddc import Grid, Normal

CROP = Grid(-8, 12, 41)


def farm(crop, horizon=None, **variables):
    def transition(state, choice, period):
        moves = crop(state, choice, period)
        return moves if isinstance(moves, list) else {"crop": moves}

    moves = transition if horizon else lambda state, choice: transition(state, choice, 0)
    space = parddc.StateSpace(**variables, crop=CROP)
    return space.model(
        ["hold", "sell"], lambda s, c: {"a": s.crop * (c == "sell")}, moves, 0.9, horizon=horizon
    )


@pytest.fixture(scope="module")
def panel():
    """Crops that depend on irrigation, on the rain and on the period."""
    draw, units, frames = np.random.default_rng(0), 80, []
    now = {
        "irrigated": np.arange(units) % 2,
        "rain": draw.uniform(-1, 1, units),
        "crop": draw.normal(size=units),
    }
    for period in range(3):
        frames.append(pd.DataFrame({"id": range(units), "period": period, **now}))
        mean = 0.3 * now["crop"] + 2 * now["irrigated"] + now["rain"] + period
        now = now | {"crop": draw.normal(mean, 0.6)}
    rows = pd.concat(frames, ignore_index=True)
    return rows.assign(choice=draw.integers(2, size=len(rows)))


def moves_of(panel):
    return panel.assign(next=panel.groupby("id").crop.shift(-1), one=1.0).dropna()


def least_squares(moves, *columns):
    return np.linalg.lstsq(moves[["one", *columns]], moves.next)[0]


def next_mean(model, period=0, **state):
    return (model.period_transitions[period][0] @ model.states["crop"])[model.state_index(state)]


def warnings(caplog):
    return " ".join(r.getMessage() for r in caplog.records if r.levelno == logging.WARNING)


@pytest.mark.parametrize(
    "law", [lambda s, c, t: Normal(s.irrigated, 1), lambda s, c, t: Normal(0, 1 + s.irrigated)]
)
def test_each_value_of_a_discrete_driver_gets_its_own_law(panel, law, caplog):
    model = parddc.estimate_transitions(farm(law, irrigated=[0, 1]), panel, "ar1")
    for value, moves in moves_of(panel).groupby("irrigated"):
        assert next_mean(model, irrigated=value, crop=1) == pytest.approx(least_squares(moves, "crop").sum())
    assert "depends on" not in warnings(caplog)


def test_each_period_gets_its_own_law_if_the_stated_one_varies_by_period(panel):
    model = parddc.estimate_transitions(farm(lambda s, c, t: Normal(t, 1), horizon=3), panel, "ar1")
    for period, moves in moves_of(panel).groupby("period"):
        assert next_mean(model, period, crop=1) == pytest.approx(least_squares(moves, "crop").sum())


@pytest.mark.parametrize(("weight", "keys"), [(1, {}), (0, {"given": ["rain"]})])
def test_a_continuous_driver_gets_a_slope(panel, weight, keys):
    model = farm(lambda s, c, t: Normal(weight * s.rain, 1), rain=Grid(-1, 1, 3))
    model = parddc.estimate_transitions(model, panel, "ar1", variables=["crop"], **keys)
    expected = least_squares(moves_of(panel), "crop", "rain") @ [1, 2, -1]
    assert next_mean(model, rain=-1, crop=2) == pytest.approx(expected)


def test_the_first_stage_gives_a_fitted_mean_its_clustered_error(panel):
    model = farm(lambda s, c, t: Normal(s.rain, 1), rain=Grid(-1, 1, 3))
    model = parddc.estimate_transitions(model, panel, "ar1", variables=["crop"])
    (stage,), state = model.first_stages, np.array([model.state_index({"rain": -1, "crop": 2})])
    means = [
        (stage.chances(model, np.zeros(1, int), 0, state, shift) @ np.linspace(-8, 12, 41))[0]
        for shift in (np.zeros(4), *np.eye(4))
    ]
    moves = moves_of(panel)
    x = moves[["one", "crop", "rain"]].to_numpy()
    residuals = moves.next - x @ least_squares(moves, "crop", "rain")
    expected = (residuals * (x @ np.linalg.solve(x.T @ x, [1, 2, -1]))).groupby(moves.id).sum()
    assert means[0] == pytest.approx(next_mean(model, rain=-1, crop=2))
    np.testing.assert_allclose(stage.scores @ (np.array(means[1:]) - means[0]), expected, atol=1e-6)


def together(state, choice, period):
    return [({"irrigated": value, "crop": Normal(value, 1)}, 0.5) for value in (0, 1)]


@pytest.mark.parametrize(
    ("law", "variables", "keys", "words"),
    [
        (
            lambda s, c, t: Normal(s.irrigated, 1),
            {"irrigated": [0, 1]},
            {"given": []},
            "depends on irrigated",
        ),
        (lambda s, c, t: Normal(s.irrigated, 1), {"irrigated": range(3)}, {}, "too few moves to estimate"),
        (lambda s, c, t: Normal(0, 2 + s.rain), {"rain": Grid(-1, 1, 3)}, {}, "moves depends on rain"),
        (lambda s, c, t: Normal(0, 1 + (c == "sell")), {}, {}, "differently after 'hold' and 'sell'"),
        (together, {"irrigated": [0, 1]}, {}, "crop moves together with irrigated"),
    ],
)
def test_what_is_dropped_is_named(panel, law, variables, keys, words, caplog):
    parddc.estimate_transitions(farm(law, **variables), panel, "ar1", variables=["crop"], **keys)
    assert words in warnings(caplog)


@pytest.mark.parametrize(
    ("speed", "given", "warned"), [(1, None, True), (0, None, False), (1, ["road"], False)]
)
def test_increments_that_ignore_a_driver_say_so(speed, given, warned, caplog):
    space = parddc.StateSpace(road=[0, 1], wear=range(6))
    model = space.model(
        ["a", "b"],
        lambda s, c: {"p": c == "a"},
        lambda s, c: {"wear": min(s.wear + 1 + speed * s.road, 5)},
        0.9,
    )
    rows = pd.DataFrame(
        {"id": [0, 0, 1, 1], "period": [0, 1] * 2, "road": [0, 0, 1, 1], "wear": [0, 1, 0, 2]}
    )
    parddc.estimate_transitions(model, rows.assign(choice="a"), "increments", variables=["wear"], given=given)
    assert ("wear depends on road" in warnings(caplog)) == warned

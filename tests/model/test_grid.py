"""Weights on a grid against numerical integration, and the mistakes in stating a continuous model."""

import numpy as np
import pytest
from scipy import integrate, stats

import parddc
from parddc import Grid, InputError, LogNormal, Normal
from parddc.model.states.innovations import chance_beyond

GRID, NODES = Grid(-1, 4, 11), np.linspace(-1, 4, 11)


def moving(transition, **variables):
    space = parddc.StateSpace(**(variables or {"x": GRID}))
    return space.model(["a", "b"], lambda s, c: {"p": c == "a"}, transition, 0.9)


@pytest.mark.parametrize(
    ("value", "law", "sign"),
    [
        (Normal(1.2, 0.7), stats.norm(1.2, 0.7), 1),
        (Normal(1.2, 0.01), stats.norm(1.2, 0.01), 1),
        (np.float64(2) * Normal(1, 3) - 1, stats.norm(1, 6), 1),
        (Normal(9, 0.5), stats.norm(9, 0.5), 1),
        (0.3 + LogNormal(0, 0.5), stats.lognorm(0.5, 0.3), 1),
        (LogNormal(1, 3) / 2, stats.lognorm(3, 0, np.e / 2), 1),
        (3 - LogNormal(0.2, 0.8), stats.lognorm(0.8, -3, np.exp(0.2)), -1),
    ],
)
def test_a_weight_is_the_mean_of_its_points_share_of_the_interpolation(value, law, sign):
    row = moving(lambda s, c: {"x": value}).transitions[0].toarray()[0]
    kinks = np.unique(law.cdf(sign * NODES))

    def shares(u):
        return np.maximum(1 - np.abs(np.clip(sign * law.ppf(u), -1, 4) - NODES) / 0.5, 0)

    assert row == pytest.approx(integrate.quad_vec(shares, 0, 1, 1e-9, points=kinks)[0], abs=1e-8)
    inside = abs(law.cdf(sign * 4) - law.cdf(sign * -1))
    assert chance_beyond(np.array([value.law]), GRID)[0] == pytest.approx(1 - inside)


@pytest.mark.parametrize(
    ("value", "row"),
    [
        (0.1, {2: 0.8, 3: 0.2}),
        (1, {4: 1}),
        (Normal(0.1, 0), {2: 0.8, 3: 0.2}),
        (LogNormal(0, 0), {4: 1}),
        (-7, {0: 1}),
        ([(99, 0.25), (Normal(0.1, 0), 0.75)], {10: 0.25, 2: 0.6, 3: 0.15}),
    ],
)
def test_a_sure_value_is_shared_by_its_neighbours_and_stops_at_the_ends(value, row):
    found = moving(lambda s, c: {"x": value}).transitions[0][[0]]
    assert dict(zip(found.indices, found.data, strict=True)) == pytest.approx(row)


def test_several_variables_keep_the_moments_of_their_joint_law():
    def transition(s, c):
        return [({"x": Normal(1, 0.3), "k": 1, "y": 0.7}, 0.4), ({"x": 2.2, "k": {0: 0.5, 1: 0.5}}, 0.6)]

    model = moving(transition, x=GRID, k=[0, 1], y=Grid(0, 3, 4))
    x, k, y = model.states.values()
    assert model.transitions[0] @ (x * k * y) == pytest.approx(0.4 * 0.7 + 0.6 * 2.2 * 0.5 * y)


def asking(outcome):
    return moving(lambda s, c: {}).replace(outcomes={"it": outcome})


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Grid(1, 1, 5), "low must be below high"),
        (lambda: Grid(0, 1, 1), "points must be a whole number from 2"),
        (lambda: Grid(0, np.inf, 5), "high must be a finite number"),
        (lambda: parddc.StateSpace(x=Grid(0, 1, 10**6), y=Grid(0, 1, 10**6)), "past the limit"),
        (lambda: Normal(0, -1), "sd must be a finite number from 0"),
        (lambda: LogNormal(3300, 1), "log_mean must be a finite number up to 30"),
        (lambda: Normal(0, 1) + Normal(0, 1), "added to a random value must be a finite number"),
        (lambda: min(Normal(0, 1), 3), "needs no clamp"),
        (lambda: moving(lambda s, c: {"x": Normal(0, 1)}, x=range(3)), "Make x a Grid"),
        (lambda: moving(lambda s, c: {"x": "high"}), "x must be a finite number, a Normal"),
        (lambda: moving(lambda s, c: {"x": np.nan}), "x must be a finite number, a Normal"),
        (lambda: moving(lambda s, c: {"x": 2.2}, x=GRID, where=lambda s: s.x < 2.3), "the state x=2.5"),
        (lambda: asking(parddc.Welfare({"x": 5})), "one number from -1 to 4 for x"),
        (lambda: asking(parddc.ExpectedCount("a", 0, {"x": 4})), "x is continuous"),
        (lambda: asking(parddc.ExpectedCount("a", 0, [True] * 3)), "the grid's 11 states"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()

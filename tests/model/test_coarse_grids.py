"""A grid that adds much variance to the moves on it says so, when it is built and beside the results."""

import numpy as np
import pandas as pd
import pytest

import parddc
from parddc import Grid, LogNormal, Normal
from parddc.model.states.innovations import added_variance
from parddc.store.folder import RunFolder


def crops(points=21, move=lambda s: Normal(0.99 * s.crop, 0.141), price=0.0):
    def payoff(state, choice):
        return {"base": 1 + price, "crop": state.crop} if choice == "sell" else {}

    space = parddc.StateSpace(calm=[0, 1], crop=Grid(-4, 4, points))
    share = {"sales": parddc.ChoiceShare("sell", start={"calm": 1, "crop": 0})}
    return space.model(["hold", "sell"], payoff, lambda s, c: {"crop": move(s)}, 0.9, outcomes=share)


@pytest.mark.parametrize(
    ("value", "variance"),
    [(Normal(0.1, 0.141), 0.141**2), (Normal(0.1, 0), 0), (LogNormal(0, 0.2), np.expm1(0.04) * np.exp(0.04))],
)
def test_the_added_variance_is_what_the_matrix_has_beyond_the_laws_own(value, variance):
    model = crops(move=lambda s: value)
    mean, square = ((model.transitions[0] @ model.states["crop"] ** power)[0] for power in (1, 2))
    found = added_variance(np.array([value.law]), Grid(-4, 4, 21))[0]
    assert found == pytest.approx(square - mean**2 - variance, rel=0.03)


@pytest.mark.parametrize(
    ("points", "move", "is_coarse"),
    [
        (21, lambda s: Normal(0.99 * s.crop, 0.141), True),
        (81, lambda s: Normal(0.99 * s.crop, 0.141), False),
        (21, lambda s: Normal(0.99 * s.crop, 0.141 if s.calm else 1), True),
        (21, lambda s: s.crop + 0.1, True),
        (21, lambda s: s.crop + 0.4, False),
        (21, lambda s: s.crop, False),
    ],
)
def test_building_warns_only_of_a_coarse_grid(points, move, is_coarse, caplog):
    crops(points, move)
    assert ("the grid of crop is coarse" in caplog.text) == is_coarse


def test_the_warning_stands_beside_the_estimates_and_is_not_repeated_for_counterfactuals(caplog):
    model = parddc.Model.from_function(crops)
    summary = parddc.logit_summary(model, 500 * parddc.solve(model, [-4, 2]).ccp, {"dear": {"price": 0.1}})
    assert sum("is coarse" in note for note in summary.to_dict()["notes"]) == 1
    assert caplog.text.count("is coarse") == 1


def test_an_estimated_law_is_judged_in_place_of_the_models_own(caplog):
    draw = np.random.default_rng(0)
    rows = pd.DataFrame({"id": 1, "period": range(40), "calm": 0, "choice": "hold"})
    model = crops(move=lambda s: Normal(0, 1))
    assert "is coarse" not in caplog.text
    parddc.estimate_transitions(model, rows.assign(crop=draw.normal(0, 0.1, 40).cumsum()), "ar1")
    assert "is coarse" in caplog.text
    assert not parddc.estimate_transitions(
        crops(), rows.assign(crop=draw.normal(size=40)), "ar1"
    ).states.cautions


def test_a_run_folder_keeps_the_warning(tmp_path):
    model = crops()
    settings = {"chains": 1, "warmup": 2, "draws": 2, "components": 1, "threads": 1, "progress": False}
    parddc.sample(model, 500 * parddc.solve(model, [-4, 2]).ccp, out=tmp_path / "run", **settings)
    assert "is coarse" in RunFolder(tmp_path / "run").target.model.states.cautions["crop"]

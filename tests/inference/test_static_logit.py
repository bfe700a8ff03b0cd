"""A large static logit is fitted in closed form, a block at a time, with the same results."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import softmax

import parddc
from parddc.inference.logit.solvers import logit_solver
from parddc.inference.logit.static import StaticLogit
from parddc.likelihood.observations import PooledCounts

STATES, CHOICES = 120, 3
DRAW = np.random.default_rng(0)
FEATURES = DRAW.normal(size=(STATES, CHOICES, 3))
AVAILABLE = np.c_[np.ones((STATES, 1), bool), DRAW.random((STATES, 2)) < 0.7]
VALUES = np.where(AVAILABLE, FEATURES @ [1, -0.5, 0.2], -np.inf)
STATE = DRAW.integers(100, size=400)
PANEL = pd.DataFrame(
    {
        "id": np.arange(400) // 8,
        "state": STATE,
        "choice": (VALUES[STATE] + DRAW.gumbel(size=(400, 3))).argmax(1),
    }
)


def static(features=FEATURES):
    return parddc.Model([sparse.eye_array(STATES)] * CHOICES, features, 0, available=AVAILABLE)


def in_closed_form(monkeypatch):
    monkeypatch.setattr("parddc.inference.logit.solvers.LEAST_CLOSED_FORM", 0)
    monkeypatch.setattr("parddc.support.memory._BLOCK", 100)
    assert isinstance(logit_solver(PooledCounts(static(), np.ones(AVAILABLE.shape))), StaticLogit)


@pytest.mark.parametrize("closed_form", [False, True])
def test_the_errors_are_the_textbooks(monkeypatch, closed_form):
    monkeypatch.setattr("parddc.support.memory._BLOCK", 100)
    if closed_form:
        in_closed_form(monkeypatch)
    found = pd.DataFrame(parddc.logit_summary(static(), PANEL).to_dict()["quantities"])
    features, theta = FEATURES[STATE], found.loc["estimate"].to_numpy(float)
    chances = softmax(np.where(AVAILABLE[STATE], features @ theta, -np.inf), axis=1)
    centred = features - np.einsum("rd,rdp->rp", chances, features)[:, None]
    scores = centred[np.arange(400), PANEL.choice]
    inverse = np.linalg.inv(np.einsum("rd,rdp,rdq->pq", chances, centred, centred))
    by_unit = scores.reshape(50, 8, 3).sum(axis=1) @ inverse
    assert scores.sum(axis=0) == pytest.approx(0, abs=1e-6)
    for kind, covariance in (
        ("hessian", inverse),
        ("outer", np.linalg.inv(scores.T @ scores)),
        ("clustered", by_unit.T @ by_unit * 50 / 49),
    ):
        assert found.loc[f"se_{kind}"].tolist() == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-5)


def test_robust_errors_are_those_of_the_compiled_solver(monkeypatch):
    def errors():
        quantities = parddc.logit_summary(static(), PANEL).to_dict()["quantities"]
        return [entry["robust"]["se"] for entry in quantities.values()]

    expected = errors()
    in_closed_form(monkeypatch)
    assert errors() == pytest.approx(expected, rel=1e-5)


def test_collinear_features_and_perfect_predictions_are_still_named(monkeypatch):
    in_closed_form(monkeypatch)
    twice = parddc.fit_logit(static(FEATURES[..., [0, 1, 1]]), PANEL)
    assert "not identified in theta1, theta2" in twice.problem
    assert "diverges" in parddc.fit_logit(static(), PANEL.assign(choice=VALUES[STATE].argmax(1))).problem

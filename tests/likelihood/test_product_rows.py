"""Transitions that are kept as products give what their entries give, and are not written out."""

import io
import json

import h5py
import numpy as np
import pandas as pd
import pytest

import parddc
from parddc import Grid, Normal
from parddc.likelihood.solver import Solver
from parddc.model.parts.cell_arrays import has_products
from parddc.model.states import innovations
from parddc.store.inputs import archive
from parddc.store.inputs.fingerprint import model_part

X, Z = Grid(0, 8, 11), Grid(-3, 3, 9)
SHOCKS = parddc.Mixture([0.6, 0.4], [[-0.5], [1.0]], [0.7, 1.5])
OUTCOMES = {"renewals": parddc.ChoiceShare("renew")}


def payoff(state, choice):
    keen = {"keen": state.type} if hasattr(state, "type") else {}
    return {"keep": 1, "wear": -state.x, "mood": state.z, **keen} if choice == "keep" else {}


def transition(state, choice):
    x = Normal(0.6 * state.x * (choice == "keep") + 1.5, 1)
    moves = {"x": [(x, 0.8), (2.5, 0.2)], "z": Normal(0.5 * state.z, 0.9)}
    moves |= {"y": 0.3 + 0.5 * state.y} if hasattr(state, "y") else {}
    return moves | ({"shift": {0: 0.3, 1: 0.7}} if hasattr(state, "shift") else {})


def ageing(state, choice, period):
    return transition(state, choice) | {"z": Normal(0.2 * period, 0.9)}


def available(state, choice):
    return choice == "keep" or state.x > 0.9


def machine(discount=0.9, moves=transition, more=None, **options):
    space = parddc.StateSpace(x=X, z=Z, **(more or {}))
    return space.model(["renew", "keep"], payoff, moves, discount, **options)


MODELS = {
    "endless": lambda: machine(available=available),
    "a discrete variable last": lambda: machine(more={"y": Grid(0, 1, 2), "shift": [0, 1]}),
    "an estimated discount": lambda: machine(parddc.Parameter("discount", 0.5, 0.95)),
    "moves by period": lambda: machine(moves=ageing, horizon=3, terminal=lambda state: -state.x),
    "hidden types": lambda: machine(more={"type": [0, 1]}, hidden="type"),
}


def panel(units=30):
    draw, rows = np.random.default_rng(0), 3 * units
    table = pd.DataFrame({"id": np.arange(rows) // 3, "period": np.arange(rows) % 3, "shift": 0, "y": 0.4})
    table = table.assign(x=draw.uniform(0, 5, rows), z=draw.uniform(-2, 2, rows))
    return table.assign(choice=((draw.random(rows) < 0.5) | (table.x < 1)).astype(int))


def keep_products(monkeypatch):
    monkeypatch.setattr("parddc.model.building.arrivals.MOST_WRITTEN_OUT", 0)


def is_written_out(model):
    return "_periods" in vars(model.period_transitions)


def both(build, monkeypatch):
    """The same data, read with entries and with products."""
    plain = parddc.read_data(build(), panel())
    keep_products(monkeypatch)
    products = parddc.read_data(build(), panel())
    assert has_products(products.model) and not has_products(plain.model)
    return plain, products


def test_a_points_row_is_the_product_of_its_variables_weights(monkeypatch):
    model = both(machine, monkeypatch)[1].model
    x, z = (model.states[name][-1] for name in "xz")
    along_x = [0.8, 0.2] @ innovations.weights(np.array([[0.6 * x + 1.5, 1, 0], [2.5, 0, 0]]), X).toarray()
    along_z = innovations.weights(np.array([[0.5 * z, 0.9, 0]]), Z).toarray()[0]
    assert model.transitions[1][[-1]].toarray()[0, :99] == pytest.approx(np.kron(along_x, along_z))


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_and_its_gradient_are_those_of_the_entries(name, monkeypatch):
    readings = both(MODELS[name], monkeypatch)
    theta = np.linspace(0.3, 0.8, readings[0].model.n_parameters)
    expected, found = (Solver(x.model, x.observed, prune=True).gradient(theta, SHOCKS) for x in readings)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8)
    assert not is_written_out(readings[1].model)
    for ours, theirs in zip(*(x.model.period_transitions for x in readings), strict=True):
        assert max(abs(a - b).max() for a, b in zip(ours, theirs, strict=True)) < 1e-14


def test_so_they_are_when_threads_could_share_a_period(monkeypatch):
    plain, products = both(MODELS["moves by period"], monkeypatch)
    expected = Solver(plain.model, plain.counts).gradient([1, 0.5, 0.2])
    monkeypatch.setattr("parddc.likelihood.compiled.number_of_parts", lambda *_: 4)
    found = Solver(products.model, products.counts).gradient([1, 0.5, 0.2])
    assert [found.loglik, *found.theta] == pytest.approx([expected.loglik, *expected.theta])


def test_robust_intervals_allow_for_both_variables_estimated_laws(monkeypatch):
    def errors():
        model = parddc.estimate_transitions(machine(outcomes=OUTCOMES), panel(), "ar1", given=["choice"])
        quantities = parddc.logit_summary(model, panel()).to_dict()["quantities"]
        return model, [entry["robust"]["se"] for entry in quantities.values()]

    expected = errors()[1]
    keep_products(monkeypatch)
    model, found = errors()
    assert found == pytest.approx(expected, rel=1e-5)
    assert not is_written_out(model)


def test_a_stored_model_reads_back_and_matches_one_that_was_stored_as_entries(monkeypatch):
    plain, products = both(MODELS["moves by period"], monkeypatch)
    with h5py.File(io.BytesIO(), "w") as file:
        archive._write_model(file, products.model)
        stored = archive._read_model(file)
        file["transitions/0/0/states"][0, 0] = stored.n_states
        with pytest.raises(ValueError, match="do not fit"):
            archive._read_model(file)
    assert has_products(stored) and model_part(stored) == model_part(plain.model)
    other = parddc.read_data(machine(horizon=3, moves=lambda s, c, period: transition(s, c)), panel()).model
    assert "transitions" in model_part(stored).unlike(model_part(other))


def test_a_run_is_format_4_and_one_of_format_2_still_resumes(tmp_path, monkeypatch):
    def run(name, draws):
        settings = {"chains": 1, "warmup": 4, "components": 1, "threads": 1, "progress": False}
        done = parddc.sample(machine(), panel(), out=tmp_path / name, draws=draws, resume=True, **settings)
        return done, json.loads((done.path / "run.json").read_text())["format_version"]

    run("old", 2)
    keep_products(monkeypatch)
    (old, old_format), (new, new_format) = run("old", 3), run("new", 3)
    assert (old_format, new_format, old.draws["posterior"].sizes["draw"]) == (2, 4, 3)
    assert has_products(parddc.open_run(new.path).model)

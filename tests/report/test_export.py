import json

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

import parddc
from parddc.store.folder import RunFolder
from tests.lacking import program
from tests.real_runs import AWKWARD, THETA, command, counts, machine, output, sample


def test_arviz_reads_the_netcdf_file(awkward, tmp_path, monkeypatch, capsys):
    status, out, _ = command(monkeypatch, capsys, "export", awkward.path, "--out", tmp_path / "a.nc")
    assert (status, out) == (0, f"{tmp_path / 'a.nc'}\n")
    data = arviz.from_netcdf(tmp_path / "a.nc")
    for group in ("posterior", "sample_stats", "prior", "tempering"):
        for name, stored in awkward.draws[group].data_vars.items():
            np.testing.assert_array_equal(data[group][name], stored)
            assert (data[group][name].dims, data[group][name].dtype) == (stored.dims, stored.dtype)
    np.testing.assert_array_equal(data["observed_data"]["counts"], counts(40))
    means = arviz.summary(data, var_names=["theta"], round_to="none")["mean"]
    for name in AWKWARD:
        assert means[f"theta[{name}]"] == pytest.approx(
            awkward.summary().to_dict()["quantities"][name]["mean"]
        )


def _with_log_likelihood(run, path):
    data = arviz.from_netcdf(run.export(path, log_likelihood=True))
    pointwise = data["log_likelihood"]["choices"]
    stored = data["sample_stats"]["loglik"].sel(draw=pointwise["draw"])
    np.testing.assert_allclose(pointwise.sum(pointwise.dims[2]), stored, rtol=1e-7)
    return data, pointwise


def test_arviz_prefers_the_model_that_made_the_data(tmp_path):
    observed, held = counts(200), {"cost": {"fixed": 2.0}, "wear": {"fixed": 0.4}}
    runs = {
        "true": sample(observed, parameters=held, components=1),
        "false": sample(observed, parameters=held | {"odd": {"fixed": -2.0}}, components=1),
    }
    exported = {name: _with_log_likelihood(run, tmp_path / f"{name}.nc")[0] for name, run in runs.items()}
    assert exported["true"]["log_likelihood"].sizes["observation"] == 1200
    table = arviz.compare(exported)
    assert table.index[0] == "true" and table.loc["false", "elpd_diff"] > 2 * table.loc["false", "dse"]
    assert 1 < table.loc["true", "p_loo"] < 5  # a location, a scale and one coefficient


def test_a_panel_has_the_log_likelihood_of_each_unit(tmp_path, monkeypatch):
    model = machine()
    panel = parddc.simulate(model, THETA, units=15, periods=20, seed=1)
    run = sample(panel, draws=20, components=1)
    monkeypatch.setattr("parddc.inference.predictions.pointwise.MOST_NUMBERS", 200)
    _, pointwise = _with_log_likelihood(run, tmp_path / "a.nc")
    assert pointwise.sizes == {"chain": 2, "draw": 7, "unit": 15}
    draw, unit = RunFolder(run.path).draws(1, slice(3, 4)), panel[panel["id"] == panel["id"].iloc[-1]]
    expected = parddc.log_likelihood(
        model, parddc.read_data(model, unit).counts, draw.theta[0], draw.mixture(0)
    )
    assert pointwise.sel(chain=1, draw=3, unit=14).item() == pytest.approx(expected)


def test_fractional_counts_have_the_log_likelihood_of_each_state(tmp_path, caplog):
    _, pointwise = _with_log_likelihood(sample(counts(40) / 3, draws=5), tmp_path / "a.nc")
    assert pointwise.sizes["visited_state"] == 6 and "not whole" in caplog.text


@pytest.mark.parametrize("group", ["posterior", "prior"])
def test_pandas_reads_a_row_a_draw_from_the_csv_file(awkward, tmp_path, group):
    path = awkward.export(tmp_path / "a.csv", prior=group == "prior")
    table = pd.read_csv(path, index_col=["chain", "draw"])
    stored = awkward.draws[group]
    assert table.index.tolist() == list(np.ndindex(stored["m"].shape))
    np.testing.assert_allclose(
        table[[AWKWARD[0], "'" + AWKWARD[1], AWKWARD[2]]], np.vstack(stored["theta"]), rtol=1e-11
    )
    for name in ("m", "scale", "half-price.Größe.change"):
        np.testing.assert_allclose(table[name], stored[name].values.ravel(), rtol=1e-11)
    assert ("loglik" in table) == (group == "posterior")


def test_a_parameter_called_draw_keeps_its_column(tmp_path):
    run = sample(model=machine(parameters=["cost", "draw", "odd"]), draws=3)
    table = pd.read_csv(run.export(tmp_path / "a.csv"))
    assert table[".draw"].tolist() == [0, 1, 2] * 2
    assert table["draw"].tolist() == pytest.approx(run.draws["posterior"]["theta"].values[..., 1].ravel())


def test_octave_reads_the_mat_file(awkward, tmp_path):
    awkward.export(tmp_path / "a.mat")
    script = """load a.mat
        disp(jsonencode(struct('names', {names}, 'means', mean(draws), 'last', draws(chain == 1, 3),
          'prior', size(prior), 'locations', size(raw.locations), 'counts', counts, 'choices', {choices},
          'energy', mean(sample_stats.energy))))""".replace(",\n", ",")
    found = json.loads(output(program("octave"), "--no-gui", "--norc", "--eval", script, cwd=tmp_path))
    quantities, posterior = awkward.summary().to_dict()["quantities"], awkward.draws["posterior"]
    assert found["names"] == list(quantities)
    assert found["means"] == pytest.approx([quantity["mean"] for quantity in quantities.values()])
    assert found["last"] == pytest.approx(posterior["scale"].values[1])
    assert (found["prior"], found["locations"][:2]) == ([200, len(quantities)], [200, 10])
    assert (found["counts"], tuple(found["choices"])) == (counts(40).tolist(), awkward.model.choices)
    assert found["energy"] == pytest.approx(float(awkward.draws["sample_stats"]["energy"].mean()))


def test_scipy_reads_the_same_names_and_raw_draws(awkward, tmp_path):
    found = loadmat(awkward.export(tmp_path / "a.mat"), simplify_cells=True)
    assert found["names"].tolist() == list(awkward.summary().to_dict()["quantities"])
    np.testing.assert_array_equal(found["raw"]["weights"], np.vstack(awkward.draws["posterior"]["weights"]))


def test_the_default_file_is_in_the_run_and_is_never_overwritten():
    run = sample(draws=3)
    assert [run.export(), run.export(format="mat")] == [run.path / "draws.nc", run.path / "draws.mat"]
    (run.path / "draws.nc").write_text("mine")
    with pytest.raises(parddc.InputError, match="never overwritten"):
        run.export()
    assert (run.path / "draws.nc").read_text() == "mine"


@pytest.mark.parametrize(
    ("name", "keywords", "words"),
    [
        ("a.xlsx", {}, "does not say the format"),
        ("a.csv", {"format": "mat"}, "named as a csv file"),
        ("a", {"format": "stata"}, "netcdf, csv, mat"),
        ("a.nc", {"prior": True}, "CSV files alone"),
        ("a.mat", {"log_likelihood": True}, "NetCDF files alone"),
        (".", {}, "is a folder"),
    ],
)
def test_an_unclear_request_writes_nothing(awkward, tmp_path, name, keywords, words):
    with pytest.raises(parddc.InputError, match=words):
        awkward.export(tmp_path / name, **keywords)
    assert not list(tmp_path.iterdir())

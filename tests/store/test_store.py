"""The store writes its chunks itself, so Zarr and xarray are the judges."""

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from parddc.store.chunked.draws import MOST_PACKED_ROWS, StoreWriter, pack


def block(generator, chains, draws):
    return {
        "posterior/m": generator.integers(1, 9, (chains, draws)),
        "posterior/locations": generator.normal(size=(chains, draws, 10, 2)),
        "sample_stats/diverging": generator.random((chains, draws)) < 0.5,
    }


def new_store(path, like):
    store = StoreWriter(path)
    store.define(like, {"choice": ["é", "b/c"]})
    store.rewind(0)
    return store


@settings(max_examples=10)
@given(st.sampled_from([1, 3, 50]), st.lists(st.tuples(st.integers(0, 2000), st.floats(0, 1)), max_size=4))
def test_any_appends_and_rewinds_read_back(tmp_path_factory, chains, steps):
    generator, path = np.random.default_rng(0), tmp_path_factory.mktemp("store") / "draws.zarr"
    expected = block(generator, chains, 0)
    new_store(path, expected)
    for draws, share in steps:
        store, more = StoreWriter(path), block(generator, chains, draws)
        store.write(more, store.rows)
        store.rewind(kept := round(max(share, 0.5) * store.rows))
        expected = {name: np.concatenate([expected[name], more[name]], axis=1)[:, :kept] for name in more}
    for consolidated in (True, False):
        root = zarr.open_group(path, mode="r", use_consolidated=consolidated)
        for name, values in expected.items():
            np.testing.assert_array_equal(root[name][:], values, strict=True)
    posterior = xr.open_zarr(path, group="posterior", chunks=None)
    assert posterior["locations"].dims == ("chain", "draw", "component", "choice")
    assert posterior["draw"].values.tolist() == list(range(expected["posterior/m"].shape[1]))
    assert posterior["choice"].values.tolist() == ["é", "b/c"]


@pytest.mark.parametrize("draws", [1, MOST_PACKED_ROWS, 2 * MOST_PACKED_ROWS + 9])
def test_draws_that_workers_have_packed_are_stored_as_any_others(tmp_path, draws):
    generator = np.random.default_rng(0)
    first, more = block(generator, 64, draws), block(generator, 64, 5)
    first["posterior/locations"][::2, :, 3:] = np.nan
    first["posterior/m"][1::2] = generator.integers(-(2**63), 2**63, (32, draws))  # which does not compress
    plain, packed = (new_store(tmp_path / name, first) for name in ("plain", "packed"))
    assert not new_store(tmp_path / "few", block(generator, 4, 0)).packed_rows
    plain.write(first, 0)
    by_chain = [{name: values[chain, None] for name, values in first.items()} for chain in range(64)]
    packed.write_packed([pack(own, chain, packed.packed_rows) for chain, own in enumerate(by_chain)])
    for name, values in first.items():
        np.testing.assert_array_equal(zarr.open_group(packed.path, mode="r")[name][:], values, strict=True)
    for store in (plain, packed):
        store.write(more, store.rows)
    assert (plain.path / "zarr.json").read_bytes() == (packed.path / "zarr.json").read_bytes()


@pytest.mark.parametrize(("components", "rows"), [(10, 512), (30, 279), (80, 0)])
def test_wider_draws_are_packed_in_shorter_chunks_while_those_fit_a_file(tmp_path, components, rows):
    like = {
        "posterior/m": np.empty((1000, 0), int),
        "posterior/locations": np.empty((1000, 0, components, 2)),
    }
    assert new_store(tmp_path / "store", like).packed_rows == rows  # 2**27 // (1000 * 30 * 2 * 8) = 279


@pytest.mark.parametrize("chains", [4, pytest.param(1000, marks=pytest.mark.slow)])
def test_a_million_draws_are_at_most_a_few_thousand_files(tmp_path, chains):
    shapes = {"theta": (6,), "raw_theta": (6,), "weights": (10,), "scales": (10,), "locations": (10, 3)}
    shapes |= {f"scalar{i}": () for i in range(20)}
    part = {f"posterior/{name}": np.zeros((chains, 50_000 // chains, *rest)) for name, rest in shapes.items()}
    store = StoreWriter(tmp_path / "draws.zarr")
    store.define(part, {})
    for _ in range(20):
        store.write(part, store.rows)
    assert store.rows * chains == 10**6
    assert sum(path.is_file() for path in tmp_path.rglob("*")) < 2500

"""A slice of the lazily read draws decompresses only the chunks that hold it."""

import json

import numpy as np
import pytest
import xarray

from parddc.store.chunked.arrays import StoredArray
from parddc.store.chunked.draws import StoreWriter
from parddc.store.chunked.tree import datasets


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "draws.zarr"
    block = {"posterior/locations": np.random.default_rng(0).normal(size=(3, 9000, 10, 2))}
    store = StoreWriter(path)
    store.define({name: values[:, :0] for name, values in block.items()}, {})
    store.rewind(0)
    store.write(block, 0)
    folder = path / "posterior/locations"
    array = StoredArray.described(folder, json.loads((folder / "zarr.json").read_text()))
    return array, xarray.DataArray(block["posterior/locations"], dims=array.dimensions)


@pytest.mark.parametrize(
    "selection",
    [
        {"draw": -1},
        {"chain": 1, "draw": slice(5, 20, 3), "choice": 0},
        {"chain": [2, 0], "draw": [8999, 0, 0], "component": [3, 1]},
        {"draw": slice(7, None, -2), "component": slice(2)},
        {"draw": slice(0)},
    ],
)
def test_a_slice_has_its_values_and_reads_only_its_chunks(stored, selection, monkeypatch):
    (array, whole), read, chunk = stored, [], StoredArray.chunk
    monkeypatch.setattr(StoredArray, "chunk", lambda self, index: read.append(index) or chunk(self, index))
    found = datasets({"posterior/locations": array})["posterior"]["locations"].isel(selection).values
    np.testing.assert_array_equal(found, whole.isel(selection).values, strict=True)
    assert array.chunk_shape[1] < 9000 / 2
    assert read == np.unique(np.arange(9000)[selection["draw"]] // array.chunk_shape[1]).tolist()

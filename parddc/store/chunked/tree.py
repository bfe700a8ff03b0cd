"""Presents the store's arrays to xarray, and reads their values only when they are wanted."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from parddc.store.chunked.arrays import StoredArray


class _Lazy(BackendArray):
    """Lets xarray index a stored array without reading it whole."""

    def __init__(self, array: StoredArray) -> None:
        self._array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        """Read only the chunks of the wanted draws. Each axis has a number, a slice or ascending numbers."""
        chains, draws, *others = key
        shape = [n for size, own in zip(self.shape, key, strict=True) for n in np.arange(size)[own].shape]
        wanted = [np.atleast_1d(own) if not isinstance(own, slice) else own for own in (chains, draws)]
        values = self._array.read(*wanted)
        for axis, own in enumerate(others, 2):
            values = values.take(np.atleast_1d(np.arange(self.shape[axis])[own]), axis)
        return values.reshape(shape)


def datasets(arrays: Mapping[str, StoredArray]) -> dict[str, xarray.Dataset]:
    """Return a lazy dataset for each group of arrays, by the group's name."""
    groups: dict[str, dict[str, xarray.Variable]] = {}
    for key, array in arrays.items():
        group, _, name = key.partition("/")
        values = array.read() if array.ndim == 1 else indexing.LazilyIndexedArray(_Lazy(array))
        groups.setdefault(group, {})[name] = xarray.Variable(array.dimensions, values)
    return {group: xarray.Dataset(variables) for group, variables in groups.items()}

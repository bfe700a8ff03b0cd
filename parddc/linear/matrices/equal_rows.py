"""Finds the rows of a table, or of a sparse matrix, that are equal."""

import numpy as np

from parddc.support.memory import blocks


def probes(columns: int) -> np.ndarray:
    """Return two fixed random vectors, as (column, 2), by which to compare the rows of a large matrix.

    Rows whose products with both agree to the last bit differ by rounding at most.
    """
    return np.random.default_rng(0).uniform(-1, 1, (columns, 2))


def equal_rows(table: np.ndarray, rows: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row of each kind, in order, and each row's kind. Only the given `rows` are counted.

    Equal rows are of one kind, and kinds are numbered as they first appear. With `rows`, both results refer
    to places in that list. Sorting hashes is quicker than sorting rows, and needs no copy of the table.
    """
    numbers = np.arange(len(table)) if rows is None else rows

    def bits(some: slice | np.ndarray) -> np.ndarray:
        values = table[numbers[some]] + 0.0  # adding turns -0 into 0
        return np.ascontiguousarray(values, dtype=float).view(np.uint64)

    # The hash is a sum of the entries' bits times random odd numbers, modulo 2 ** 64.
    odd = np.random.default_rng(0).integers(2**63, size=table.shape[1], dtype=np.uint64) * np.uint64(2) + 1
    hashes = np.empty(len(numbers), np.uint64)
    parts = list(blocks(len(numbers), table.shape[1]))
    for block in parts:
        own = bits(block)
        hashes[block] = (own ^ (own >> 32)) @ odd
    _, first, kinds = np.unique(hashes, return_index=True, return_inverse=True)
    like = first[kinds]
    if any((bits(block) != bits(like[block])).any() for block in parts):  # two kinds have one hash
        _, first, kinds = np.unique(bits(slice(None)), axis=0, return_index=True, return_inverse=True)
        like = first[kinds]
    leads = like == np.arange(len(like))
    return np.flatnonzero(leads), (np.cumsum(leads) - 1)[like]

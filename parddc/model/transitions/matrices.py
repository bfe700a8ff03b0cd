"""A user's transitions, as checked sparse matrices: one a choice, and one such set a period if they vary."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from parddc.errors import InputError
from parddc.linear.matrices.product_matrix import ProductMatrix, rows_of_entries
from parddc.model.limits import check_entries
from parddc.model.symbolic.expressions import Expression, plain
from parddc.support.arrays import first_true, frozen, numbers
from parddc.support.memory import require

Matrices = tuple[sparse.csr_array, ...]  # or of `ProductMatrix`, in a model with many observed points

ROW_SUM_TOLERANCE = 1e-6
# Rows this close to one are left alone, so that a stored model reads back bit for bit.
_ROUNDING = 1e-13
_FORMS = "an array of shape (choices, states, states), or a list with one sparse matrix a choice"


@dataclass(frozen=True, eq=False)
class ExpressionMatrix:
    """A sparse matrix some of whose entries are expressions. `known` has the others."""

    known: sparse.csr_array
    rows: np.ndarray
    columns: np.ndarray
    expressions: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.known.shape

    def __getitem__(self, slices: Any) -> Self:
        slices = slices if isinstance(slices, tuple) else (slices, slice(None))
        (top, bottom, _), (left, right, _) = (s.indices(n) for s, n in zip(slices, self.shape, strict=True))
        rows, columns = self.rows - top, self.columns - left
        kept = (rows >= 0) & (rows < bottom - top) & (columns >= 0) & (columns < right - left)
        return type(self)(self.known[slices], rows[kept], columns[kept], self.expressions[kept])


def matrix_of(chances: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Any:
    """Return the sparse matrix of these entries, which add up where they coincide and may be expressions."""
    if chances.dtype != object:
        return sparse.csr_array((chances, (rows, columns)), shape=shape)
    keys = rows * shape[1] + columns
    order = np.argsort(keys, kind="stable")
    keys, first = np.unique(keys[order], return_index=True)
    sums = np.frompyfunc(plain, 1, 1)(np.add.reduceat(chances[order], first))
    found = np.array([isinstance(x, Expression) for x in sums])
    rows, columns = np.divmod(keys, shape[1])
    known = matrix_of(sums[~found].astype(float), rows[~found], columns[~found], shape)
    return ExpressionMatrix(known, rows[found], columns[found], sums[found])


def _is_list(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def _axes(value: Any) -> tuple[int, ...]:
    """Return the shape of nested lists of arrays, judged by their first items."""
    if _is_list(value):
        return (len(value), *_axes(value[0])) if len(value) else (0,)
    return tuple(getattr(value, "shape", ()))


def _stored_entries(matrix: Any, states: int) -> int:
    """Return how many numbers a transition matrix of any form stores."""
    if isinstance(matrix, ProductMatrix):
        return int(matrix.outer.nnz + matrix.inner.nnz)
    matrix = getattr(matrix, "known", matrix)
    return int(matrix.nnz) if sparse.issparse(matrix) else states**2


def by_period(transitions: Any, horizon: int | None) -> list[list[Any]]:
    """Check the shape of `transitions`, and return its matrices by period and choice. No entry is read."""
    shape = _axes(transitions)
    if len(shape) not in (3, 4) or 0 in shape:
        raise InputError(f"transitions must be {_FORMS}, but its shape is {shape}.")
    if shape[-1] != shape[-2]:
        hint = ""
        if shape[-3] == shape[-2]:
            hint = " Its axes seem to be (states, states, choices); if so, use numpy.moveaxis(array, -1, -3)."
        elif shape[-3] == shape[-1]:
            hint = " Its axes seem to be (states, choices, states); if so, use numpy.swapaxes(array, -3, -2)."
        raise InputError(f"transitions must be {_FORMS}, but its shape is {shape}.{hint}")
    if len(shape) == 4 and shape[0] != horizon:
        hint = " The first two axes seem to be swapped." if shape[1] == horizon else ""
        raise InputError(
            f"transitions has shape {shape}, which is read as (periods, choices, states, states), but "
            f"horizon is {horizon}. Give one set of matrices for each period, the last included.{hint}"
        )
    periods = []
    for period, given in enumerate(transitions if len(shape) == 4 else [transitions]):
        matrices = [given[choice] for choice in range(_axes(given)[0])] if _axes(given) else []
        shapes = [_axes(matrix) for matrix in matrices]
        if shapes != [shape[-2:]] * shape[-3]:
            where = f" of period {period}" if len(shape) == 4 else ""
            raise InputError(
                f"transitions{where} must be {shape[-3]} matrices of shape {shape[-2:]}, "
                f"but their shapes are {shapes}."
            )
        periods.append(matrices)
    check_entries(sum(_stored_entries(matrix, shape[-1]) for row in periods for matrix in row))
    return periods


def runs(starts: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lay the ranges from `starts`, of lengths `sizes`, end to end. Return each item's range, and the item.

    For example, starts [5, 2] and sizes [2, 3] give [0, 0, 1, 1, 1] and [5, 6, 2, 3, 4].
    """
    which = np.repeat(np.arange(len(sizes)), sizes)
    return which, np.arange(len(which)) + (starts - (np.cumsum(sizes) - sizes))[which]


def indicator_matrix(codes: np.ndarray) -> sparse.csr_array:
    """Return the matrix (state, code) with a one at each state's code.

    Transitions times this matrix are the chances of each next code.
    """
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def unstacked(rows: Any, choices: int) -> list[Any]:
    """Cut a row for each period, choice and state into one matrix a choice, by period if they vary."""
    size = rows.shape[1]
    matrices = [rows[first : first + size] for first in range(0, rows.shape[0], size)]
    periods = [matrices[first : first + choices] for first in range(0, len(matrices), choices)]
    return periods if len(periods) > 1 else matrices


def written_out(periods: Sequence[Sequence[Any]]) -> list[list[Any]]:
    """Return the same matrices by period and choice, with SciPy's in place of any `ProductMatrix`."""
    check_entries(sum(matrix.nnz for each in periods for matrix in each if isinstance(matrix, ProductMatrix)))
    return [[x.tocsr() if isinstance(x, ProductMatrix) else x for x in each] for each in periods]


def as_csr(matrix: Any) -> sparse.csr_array:
    """Return a copy in canonical CSR form, with no stored zeros."""
    if sparse.issparse(matrix):
        numbers("transitions", np.empty(0, matrix.dtype))  # refuses a type that holds no real numbers
        require(12 * matrix.nnz, "A copy of the transitions", "Use fewer states")
    else:
        matrix = numbers("transitions", matrix).astype(float, copy=False)
    matrix = sparse.csr_array(matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _divisors(
    matrix: Any, sums: np.ndarray, needed: np.ndarray, place: str, label: Callable[[int], str]
) -> tuple[np.ndarray, np.ndarray]:
    """Refuse a `needed` row that does not sum to one. Return a mask of the rows that do, and divisors.

    `sums` are the rows' sums. A row's divisor is its sum if that is nearly but not quite one, and otherwise
    1. `place` and `label` are as for `checked_stochastic`.
    """
    proper = np.abs(sums - 1) <= ROW_SUM_TOLERANCE
    wrong = np.flatnonzero(needed & ~proper)
    if len(wrong):
        remedy = "A row holds the probabilities of all next states, so it must sum to one."
        columns = np.ones(len(sums)) @ matrix
        if (np.abs(columns - 1) <= ROW_SUM_TOLERANCE)[needed].all():
            remedy = (
                "The columns do sum to one, so the matrix seems to be transposed: "
                "rows are today's states and columns tomorrow's."
            )
        elif sums[wrong[0]] == 0:
            remedy += " If the choice cannot be made there, say so in `available`."
        others = f" ({len(wrong):,} rows are off)" if len(wrong) > 1 else ""
        raise InputError(
            f"{place}: the row of {label(wrong[0])} sums to {sums[wrong[0]]:.9g}, not 1{others}. {remedy}"
        )
    return proper, np.where(proper & (np.abs(sums - 1) > _ROUNDING), sums, 1.0)


def checked_stochastic(matrix: Any, needed: np.ndarray, place: str, label: Callable[[int], str]) -> Any:
    """Return a copy of a matrix, after checking that its `needed` rows are distributions.

    Rows are rescaled to sum to one. A row that is not needed is kept if it is a distribution, and emptied if
    not. In messages, `place` names the matrix and `label` a state.
    """
    if isinstance(matrix, ProductMatrix):  # which parddc made, so a row is a distribution or empty
        divisors = _divisors(matrix, matrix.row_sums(), needed, place, label)[1]
        return matrix if (divisors == 1).all() else matrix.rows_divided(divisors)
    matrix = as_csr(matrix)
    if (np.diff(matrix.indptr) == 1).all() and (matrix.data == 1).all():  # every move is sure
        frozen(matrix.data)
        return matrix
    rows = rows_of_entries(matrix.indptr)
    improper = ~(np.isfinite(matrix.data) & (matrix.data >= 0))
    if entry := first_true(improper & needed[rows]):
        raise InputError(
            f"{place}: the probability of moving from {label(rows[entry])} to {label(matrix.indices[entry])} "
            f"is {matrix.data[entry]:g}. Probabilities lie between 0 and 1."
        )
    matrix.data[improper] = np.nan
    proper, divisors = _divisors(matrix, matrix.sum(axis=1), needed, place, label)
    matrix.data[~proper[rows]] = 0
    matrix.data /= divisors[rows]
    matrix.eliminate_zeros()
    frozen(matrix.data)
    return matrix

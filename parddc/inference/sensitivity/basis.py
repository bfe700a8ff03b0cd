"""Computes inner products of a few functions (direction, point), and an orthonormal basis of their span."""

import numpy as np
from scipy.linalg import lapack

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, fma, load, splat, total
from parddc.jit.structs import Matrix, Vector

_ROUNDING = 1e-11  # of a function's square, the share that the others must leave for it to count


@kernel
def _gram(functions: Matrix, measure: Vector, found: Matrix) -> None:
    """Set found[i, j] = sum_n measure[n] functions[i, n] functions[j, n].

    Six entries are made at a time, and share their loads. The last function stands in for those past it.
    """
    last = len(functions) - 1
    for i in range(0, last + 1, 2):
        rows = i, min(i + 1, last)
        for j in range(i, last + 1, 3):
            columns = j, min(j + 1, last), min(j + 2, last)
            a = b = c = d = e = f = splat(0.0)
            for n in range(0, len(measure), WIDTH):
                p = load(functions, (i, n)) * load(measure, n)
                q = load(functions, (rows[1], n)) * load(measure, n)
                x = load(functions, (j, n))
                y = load(functions, (columns[1], n))
                z = load(functions, (columns[2], n))
                a, b, c = fma(p, x, a), fma(p, y, b), fma(p, z, c)
                d, e, f = fma(q, x, d), fma(q, y, e), fma(q, z, f)
            for k, entry in enumerate((total(a), total(b), total(c), total(d), total(e), total(f))):
                found[rows[k // 3], columns[k % 3]] = found[columns[k % 3], rows[k // 3]] = entry


def gram(functions: np.ndarray, measure: np.ndarray) -> np.ndarray:
    """Return the sums of `measure` times each product of two functions. The points must fill whole lanes."""
    found = np.empty((len(functions),) * 2)
    _gram(functions, measure, found)
    return found


def orthonormal(functions: np.ndarray, measure: np.ndarray) -> np.ndarray:
    """Return a basis of the functions' span by pivoted Cholesky, less directions that are only rounding."""
    products = gram(functions, measure)
    sizes = np.sqrt(products.diagonal())
    inverse = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 1e-100)
    factor, order, rank, _ = lapack.dpstrf(products * inverse * inverse[:, None], _ROUNDING)
    mix = np.zeros((len(functions), rank))
    mix[order[:rank] - 1] = np.triu(lapack.dtrtri(factor[:rank, :rank])[0])
    return (mix.T * inverse) @ functions

"""Implements a measurement's term of the likelihood: a normal density for each observed value.

With the coefficients b, a value's residual is a v, where a = (its features, the value) and v = (b, -1).
So a sum of squared residuals is v' (sum of a' a) v, and no likelihood passes over the values themselves.

With hidden types, a *gap* is a unit's log density under one type less that under the first: see `terms`.
"""

import math
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from parddc.data.measured import Measured
from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, padded
from parddc.jit.structs import Indices, Matrix, Struct, Vector, indices, zeros
from parddc.jit.vectors import add, dot
from parddc.likelihood.mixing import Mixing
from parddc.likelihood.problem import Likelihood
from parddc.model.model import Model
from parddc.model.parts.measurements import MeasurementArrays

_LOG_ROOT_TWO_PI = math.log(math.tau) / 2
_LEAST_SINGULAR_VALUE = 1e-10  # of the largest, in least squares: below it, features count as collinear
_LEAST_SD = 1e-8  # of the values' size, in a rough estimate


class _Parameters(Struct):
    """Holds a measurement's own copy of its parameters, and the derivatives in them."""

    theta: Vector  # the solver's
    d_theta: Vector
    slots: Indices  # of those that are free: the places in theta,
    places: Indices  # and in `values`
    values: Vector  # v, and then the standard deviation
    slopes: Vector  # the derivatives in those


@kernel(inline=True)
def _read(own: _Parameters) -> float:
    """Take the values from the solver's theta, clear the slopes, and return the standard deviation."""
    for i in range(len(own.slots)):
        own.values[own.places[i]] = own.theta[own.slots[i]]
    for i in range(len(own.slopes)):
        own.slopes[i] = 0.0
    return own.values[len(own.values) - 1]


@kernel(inline=True)
def _add_slopes(own: _Parameters) -> None:
    """Add the derivatives in the free parameters to the solver's `d_theta`."""
    for i in range(len(own.slots)):
        own.d_theta[own.slots[i]] += own.slopes[own.places[i]]


class _FirstType(Struct):
    """Holds the sufficient statistics of all values, as if every unit were of the first type."""

    parameters: _Parameters
    count: float  # n, the sum of the weights
    factor: Matrix  # R, which is triangular, with R' R the weighted sum of a' a


@kernel
def _first_type(term: _FirstType, gradient: bool) -> float:
    """Return the log density of all values, as if every unit were of the first type.

    That is -n log(sd sqrt(2 pi)) - |R v| ** 2 / (2 sd ** 2), with n and R as in `_FirstType`. With
    `gradient`, its derivatives are added to the solver's `d_theta`.
    """
    own, factor = term.parameters, term.factor
    sd, squares = _read(own), 0.0
    if not sd > 0.0:
        return -math.inf
    for row in range(len(factor)):
        residual = 0.0
        for j in range(row, factor.shape[1]):
            residual += factor[row, j] * own.values[j]
        residual /= sd
        squares += residual * residual
        for j in range(row, factor.shape[1]):
            own.slopes[j] -= residual / sd * factor[row, j]
    if gradient:
        own.slopes[factor.shape[1]] = (squares - term.count) / sd
        _add_slopes(own)
    return -term.count * (math.log(sd) + _LOG_ROOT_TWO_PI) - 0.5 * squares


class _Gaps(Struct):
    """Holds each history's sums of a_j a_k that depend on the type, less the first type's."""

    parameters: _Parameters
    mixing: Mixing
    left: Indices  # j
    right: Indices  # k
    sums: Matrix  # (entry, history and type), doubled where j and k differ


@kernel
def _add_gaps(term: _Gaps) -> None:
    """Add this measurement's part of the gaps: -v_j v_k sums / (2 sd ** 2), for each entry (j, k)."""
    sd, v = _read(term.parameters), term.parameters.values
    for entry in range(len(term.sums)):
        add(term.mixing.gaps, -0.5 * v[term.left[entry]] * v[term.right[entry]] / (sd * sd), term.sums[entry])


@kernel
def _pull_back_gaps(term: _Gaps) -> None:
    """Add the derivatives of the gaps, each weighted by its history's posterior over types."""
    own = term.parameters
    sd, v = _read(own), own.values
    for entry in range(len(term.sums)):
        j, k = term.left[entry], term.right[entry]
        mass = dot(term.sums[entry], term.mixing.joint) / (sd * sd)
        own.slopes[j] -= 0.5 * mass * v[k]
        own.slopes[k] -= 0.5 * mass * v[j]
        own.slopes[len(v) - 1] += mass * v[j] * v[k] / sd
    _add_slopes(own)


def _triangular(rows: np.ndarray) -> np.ndarray:
    """Return the triangular R of a QR factorisation, for which R' R = rows' rows."""
    return np.ascontiguousarray(np.linalg.qr(rows, mode="r"))


class MeasurementTerm:
    """Implements `Term` for one measurement. Its `columns` are the mean's coefficients and then the sd.

    Attributes:
        measured: the data of all measurements.
        values: those of this one that were observed.
        design: (value, type, coefficient), the features of their means.
    """

    def __init__(self, model: Model, measurement: MeasurementArrays, measured: Measured) -> None:
        self.measured = measured
        panel, column = measured.panel, measured.column(measurement.name)
        self.name, self.columns = measurement.name, measurement.columns(model.parameters)
        self._names = [model.parameters[index] for index in self.columns]
        self.rows = rows = np.flatnonzero(~np.isnan(column))
        self.unit, self.weight, self.values = panel.unit[rows], panel.weight[rows], column[rows]
        self._units, self._cells = len(panel.copies), panel.cells(model)[rows]
        states = model.types.twins[panel.state[rows]] if model.types else panel.state[rows, None]
        self.design = measurement.features[panel.period[rows, None] % len(measurement.features), states]
        self._largest = np.abs(measurement.features).max(axis=(0, 1))

    @property
    def fingerprint(self) -> dict[str, np.ndarray]:
        return {
            f"rows of {self.name}": np.column_stack([self.unit, self._cells]),
            f"values of {self.name}": np.column_stack([self.values, self.weight]),
        }

    def _rows_of(self, kind: int) -> np.ndarray:
        """Return each value's a, if its unit is of this type."""
        return np.column_stack([self.design[:, kind], self.values])

    @cached_property
    def _factors(self) -> list[np.ndarray]:
        """Each type's R."""
        roots = np.sqrt(self.weight)[:, None]
        return [_triangular(roots * self._rows_of(kind)) for kind in range(self.design.shape[1])]

    @cached_property
    def _even_factor(self) -> np.ndarray:
        """R, if each value is divided evenly among the types."""
        return _triangular(np.vstack(self._factors) / math.sqrt(len(self._factors)))

    @cached_property
    def _sizes(self) -> np.ndarray:
        """Each feature's root mean square. One that is zero wherever there is a value takes its largest."""
        sizes = np.linalg.norm(self._even_factor[:, :-1], axis=0) / math.sqrt(self.weight.sum())
        return np.where(sizes > 0, sizes, np.where(self._largest > 0, self._largest, 1.0))

    @cached_property
    def centre(self) -> np.ndarray:
        """The least squares estimates, with each value divided evenly among the types."""
        features, values = self._even_factor[:, :-1], self._even_factor[:, -1]
        scaled = np.linalg.lstsq(features / self._sizes, values, rcond=_LEAST_SINGULAR_VALUE)[0]
        coefficients = scaled / self._sizes
        sd = np.linalg.norm(values - features @ coefficients) / math.sqrt(self.weight.sum())
        return np.append(coefficients, sd)

    @property
    def size(self) -> float:
        return math.sqrt(np.average(self.values**2, weights=self.weight))

    @property
    def spread(self) -> np.ndarray:
        sd = max(self.centre[-1], _LEAST_SD * self.size) or 1.0  # a known sd allows a perfect fit
        return sd / np.append(self._sizes, 1.0)

    def means(self, theta: np.ndarray) -> np.ndarray:
        """Return the mean (value, type)."""
        return self.design @ theta[self.columns[:-1]]

    def _standardised(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the residuals (value, type) in standard deviations, and the standard deviation."""
        sd = theta[self.columns[-1]]
        return (self.values[:, None] - self.means(theta)) / sd, sd

    def log_densities(self, theta: np.ndarray) -> np.ndarray:
        residuals, sd = self._standardised(theta)
        return -0.5 * residuals**2 - np.log(sd) - _LOG_ROOT_TWO_PI

    def scores(self, theta: np.ndarray) -> np.ndarray:
        residuals, sd = self._standardised(theta)
        return np.dstack([residuals[..., None] * self.design, residuals**2 - 1]) / sd

    def informations(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        return ((self.design @ step[:-1]) ** 2 + 2 * step[-1] ** 2) / theta[self.columns[-1]] ** 2

    def information_root(self, theta: np.ndarray) -> np.ndarray:
        root = np.pad(self._even_factor[:, :-1], [(0, 1), (0, 1)])
        root[-1, -1] = math.sqrt(2 * self.weight.sum())
        return root / theta[self.columns[-1]]

    def total(self, thetas: np.ndarray) -> np.ndarray:
        factor, sds = self._factors[0], thetas[:, self.columns[-1]]
        residuals = (factor[:, -1] - thetas[:, self.columns[:-1]] @ factor[:, :-1].T) / sds[:, None]
        return -0.5 * (residuals**2).sum(axis=1) - self.weight.sum() * (np.log(sds) + _LOG_ROOT_TWO_PI)

    @cached_property
    def _gap_sums(self) -> tuple[np.ndarray, np.ndarray]:
        """The entries of a' a that depend on the type, and how far each type's are from the first type's.

        The first array is (j or k, entry), with j <= k. The second is (unit, type, entry), summed over the
        unit's values and doubled off the diagonal.
        """
        types = self.design.shape[1]
        rows = np.stack([self._rows_of(kind).T for kind in range(types)], axis=1)  # (j, type, value)
        differs = (rows != rows[:, :1]).any(axis=(1, 2))
        entries, sums = [], [np.empty((self._units, types, 0))]
        for j, k in zip(*np.triu_indices(len(rows)), strict=True):
            if not (differs[j] or differs[k]):
                continue
            products = rows[j] * rows[k] * (1 if j == k else 2)
            if (gaps := products - products[0]).any():
                entries.append((j, k))
                sums.append(np.column_stack([np.bincount(self.unit, own, self._units) for own in gaps]))
        return np.reshape(entries, (-1, 2)).T, np.dstack(sums)

    def unit_marks(self) -> np.ndarray:
        sums = self._gap_sums[1][:, 1:]
        return sums.reshape(len(sums), sums[0].size)

    def _parameters(self, solver: Likelihood | Mixing, free: Sequence[str], held: np.ndarray) -> _Parameters:
        """Return this term's copy of its parameters, which reads the `free` ones from the solver's theta."""
        places = np.r_[np.arange(len(self.columns) - 1), len(self.columns)]  # v's last entry lies between
        values = np.full(len(self.columns) + 1, -1.0)
        values[places] = held[self.columns]
        return _Parameters(
            theta=solver.theta,
            d_theta=solver.d_theta,
            slots=indices([free.index(name) for name in self._names if name in free]),
            places=indices(places[[name in free for name in self._names]]),
            values=values,
            slopes=zeros(len(values)),
        )

    def first_type_kernel(self, problem: Likelihood, free: Sequence[str], held: np.ndarray) -> partial:
        parameters = self._parameters(problem, free, held)
        own = _FirstType(parameters=parameters, count=self.weight.sum(), factor=self._factors[0])
        return partial(_first_type, own)

    def gap_kernels(
        self, mixing: Mixing, units: np.ndarray, free: Sequence[str], held: np.ndarray
    ) -> dict[str, partial]:
        """Return the routines that add and differentiate the gaps, or none if no type's mean differs.

        `units` has one unit for each distinct history. See `Term.gap_kernels`.
        """
        (left, right), by_unit = self._gap_sums
        if not len(left):
            return {}
        length = len(units) * by_unit.shape[1]
        sums = zeros(len(left), padded(length) + WIDTH)
        sums[:, :length] = by_unit[units].reshape(length, -1).T
        parameters = self._parameters(mixing, free, held)
        own = _Gaps(parameters=parameters, mixing=mixing, left=indices(left), right=indices(right), sums=sums)
        return {"add_gaps": partial(_add_gaps, own), "pull_back_gaps": partial(_pull_back_gaps, own)}


def measurement_terms(model: Model, measured: Measured) -> list[MeasurementTerm]:
    """Return a term for each of the model's measurements."""
    return [MeasurementTerm(model, measurement, measured) for measurement in model.measurements]

"""Records where expressions of nonlinear parameters stand in a model's arrays.

A model's arrays hold their values at the parameters' `usual` values, and a parameter that enters through them
has a feature of zero. So whatever asks which states follow which, or which are alike, needs no expressions.

A measurement's parameters are always among these, whether or not an expression uses them. They have no
bounds, so a narrow range of harmless values stands in. Those say nothing of a feature's true size.

A `Tape` lists the operations that compute the expressions, and a node is the number of one of its results. An
argument `values` holds each node's number, or its expression.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from parddc.errors import InputError
from parddc.linear.matrices.product_matrix import ProductMatrix
from parddc.model.symbolic.expressions import MULTIPLY, Expression, Parameter, plain, usual_value
from parddc.model.symbolic.tape import Tape
from parddc.model.transitions.matrices import ROW_SUM_TOLERANCE, ExpressionMatrix, Matrices, as_csr
from parddc.support.arrays import first_true

_TINY = 1e-300  # stands for a usual value that underflows, since a zero would say that nothing is there
_TRIAL_POINTS = 24  # at which expressions are checked inside the bounds; as many again lie in corners
_TRIAL_MARGIN = 1e-6  # the share of a parameter's range by which those stay clear of its bounds
_STAND_IN = (0.5, 1.0)  # the range for a measurement's constant; its other terms add at most half as much
# Factors on that range, which are tried in turn until every expression is finite
_STRETCHES = [sign * 10.0**power for sign in (1, -1) for power in range(9)]
_LEAST_VARIATION = 1e-6  # a feature that varies by less of its size could be mistaken for an intercept
_ARRAYS = ("features", "terminal")  # the dense arguments of `Model` that may hold expressions


class Moves(NamedTuple):
    """The entries of transitions that are expressions. All periods are 0 if transitions do not vary."""

    period: np.ndarray
    choice: np.ndarray
    source: np.ndarray
    target: np.ndarray
    node: np.ndarray


def _split_array(given: Any) -> tuple[Any, np.ndarray, list[Expression]]:
    """Split an array into its numbers and its expressions.

    Returns the array with zeros in their place, their indices as (axis, expression), and the expressions.
    """
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.empty(0)
    if array.dtype != object or not array.ndim:
        return given, np.empty((0, 0), int), []
    array = np.frompyfunc(plain, 1, 1)(array)
    found = np.frompyfunc(lambda value: isinstance(value, Expression), 1, 1)(array).astype(bool)
    return np.where(found, 0.0, array), np.array(np.nonzero(found)), array[found].tolist()


def _split_matrix(matrix: Any) -> tuple[Any, np.ndarray, list[Expression]]:
    """Do what `_split_array` does for a transition matrix of any form."""
    if isinstance(matrix, ExpressionMatrix):
        return matrix.known, np.array([matrix.rows, matrix.columns]), matrix.expressions.tolist()
    if sparse.issparse(matrix) or isinstance(matrix, ProductMatrix):
        return matrix, np.empty((0, 0), int), []
    return _split_array(matrix)


def _filled(array: Any, cells: np.ndarray, values: np.ndarray) -> Any:
    """Return a copy of `array` with `values[node]` at each of `cells`, whose last row holds the nodes."""
    if not cells.size:
        return array
    array = np.array(array, dtype=values.dtype)
    array[tuple(cells[:-1])] = values[cells[-1]]
    return array


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """Holds the tape of a model's expressions, and the entries of the model that they fill.

    `features` and `terminal` have a column for each such entry: its index in the array, then its node.
    """

    tape: Tape
    features: np.ndarray
    terminal: np.ndarray
    moves: Moves
    discount: int  # its node, or -1

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.tape.parameters

    @cached_property
    def usual(self) -> np.ndarray:
        """The parameters' values at which the model's arrays are held.

        They lie near the middle of the bounds, unless a feature is flat there and varies elsewhere.
        """
        middle = np.array(list(map(usual_value, self.parameters, self.bounds.T)))
        if not self._flat_features(middle[None])[0]:
            return middle
        points = np.vstack([middle, self.trials()])
        return points[self._flat_features(points).argmin()]

    def _flat_features(self, points: np.ndarray) -> np.ndarray:
        """Count, at each row of parameters in `points`, the features that look like a constant there.

        A feature does if its distinct expressions have nearly equal values, or if its only one is 0.
        """
        values, count = self.tape(points), np.zeros(len(points), int)
        for places in (self.features, self.terminal):  # row -2 has each entry's feature, and row -1 its node
            for column in np.unique(places[-2]) if places.size else ():
                own = np.nan_to_num(values[np.unique(places[-1, places[-2] == column])])
                sizes = np.abs(own).max(axis=0)
                if len(own) > 1:
                    count += own.max(axis=0) - _LEAST_VARIATION * sizes <= own.min(axis=0)
                else:
                    count += sizes == 0
        return count

    @cached_property
    def bounds(self) -> np.ndarray:
        """The parameters' lower and upper bounds, as (2, parameter).

        A measurement's parameters have none, so a range stands in. A coefficient's range shrinks in
        proportion to its largest feature, so that the mean's size does not depend on the features' units.
        """
        bounds = np.array([[parameter.low, parameter.high] for parameter in self.parameters]).T
        is_open = np.array([not parameter.is_bounded for parameter in self.parameters])
        if not is_open.any():
            return bounds
        multipliers = self._multipliers()
        shrinking = np.where(multipliers > 0, 4 * np.count_nonzero(multipliers[is_open]) * multipliers, 1.0)
        is_sd = bounds[0] == 0
        # An expression such as log(mean - 1000) exists only where the mean is large.
        for stretch in (*_STRETCHES, 1.0):
            ranges = np.outer(_STAND_IN, np.where(is_sd, 1.0, stretch) / shrinking)
            found = np.where(is_open, np.sort(ranges, axis=0), bounds)
            if np.isfinite(self.tape(np.where(is_open, found, found.mean(axis=0)))).all():
                break
        return found

    def _multipliers(self) -> np.ndarray:
        """Return, by parameter, the largest size of a constant that multiplies it, or 0 if none does.

        For a coefficient of a mean those constants are its features. A feature of 1 leaves no product in the
        tape, so a multiplied parameter that also enters another operation gets at least 1.
        """
        tape, largest = self.tape, np.zeros(len(self.parameters))
        operands = np.sort(tape.steps[tape.steps[:, 0] == MULTIPLY, 1:], axis=1)
        parameter, constant = operands[:, 0], operands[:, 1] - len(largest)
        direct = (parameter < len(largest)) & (constant >= 0) & (constant < len(tape.constants))
        np.maximum.at(largest, parameter[direct], np.abs(tape.constants[constant[direct]]))
        is_added = np.isin(np.arange(len(largest)), tape.steps[tape.steps[:, 0] != MULTIPLY, 1:])
        return np.where(is_added & (largest > 0), np.maximum(largest, 1.0), largest)

    @property
    def only_discounts(self) -> bool:
        """Whether the discount factor is the only entry that is an expression."""
        return not (self.features.size or self.terminal.size or self.moves.node.size)

    def trials(self) -> np.ndarray:
        """Return fixed random points (point, parameter): half within the bounds, and half near corners."""
        generator = np.random.default_rng(0)
        low, high = self.bounds
        inside = generator.random((_TRIAL_POINTS, len(low)))
        corners = generator.integers(2, size=(_TRIAL_POINTS, len(low)))
        shares = np.vstack([inside, corners]).clip(_TRIAL_MARGIN, 1 - _TRIAL_MARGIN)
        return low + (high - low) * shares

    def into(self, arguments: Mapping[str, Any], values: np.ndarray) -> dict[str, Any]:
        """Return the changes to a model's `arguments` that put in each node's number or expression."""
        changes = {name: _filled(arguments[name], getattr(self, name), values) for name in _ARRAYS}
        if self.discount >= 0:
            changes["discount"] = values[self.discount]
        if self.moves.node.size:
            given = arguments["transitions"]
            varying = isinstance(given[0], list | tuple)
            periods = self.transitions(given if varying else [given], values)
            changes["transitions"] = periods if varying else periods[0]
        return changes

    def transitions(self, periods: Sequence[Sequence[Any]], values: np.ndarray) -> tuple[tuple, ...]:
        """Return the matrices, by period and choice, with each node's value put in."""
        return tuple(
            tuple(self._matrix(matrix, period, choice, values) for choice, matrix in enumerate(matrices))
            for period, matrices in enumerate(periods)
        )

    def _matrix(self, matrix: Any, period: int, choice: int, values: np.ndarray) -> Any:
        """Return one matrix with each node's number or expression put in."""
        own = (self.moves.period == period) & (self.moves.choice == choice)
        if not own.any():
            return matrix
        matrix, (rows, columns, nodes) = as_csr(matrix), (part[own] for part in self.moves[2:])
        places = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=matrix.shape)
        known = as_csr(matrix - matrix.multiply(places))
        if values.dtype == object:
            return ExpressionMatrix(known, rows, columns, values[nodes])
        return known + sparse.csr_array((values[nodes], (rows, columns)), shape=matrix.shape)

    def kept(self, periods: Sequence[Matrices]) -> "Nonlinear":
        """Return a copy without the moves of the rows that are empty in these checked transitions."""
        filled = np.array([[np.diff(matrix.indptr) > 0 for matrix in matrices] for matrices in periods])
        kept = filled[self.moves[:3]]
        return replace(self, moves=Moves(*(part[kept] for part in self.moves)))

    def at(self, point: np.ndarray) -> str:
        """Describe a point for a message, as in "beta = 0.9, power = 2"."""
        return ", ".join(f"{p.name} = {x:.4g}" for p, x in zip(self.parameters, point, strict=True))

    def check(self, nodes: np.ndarray, horizon: int | None, place: Callable[[int], str]) -> None:
        """Refuse expressions that fail at the usual values, or at trial points within the bounds.

        Features must be finite, the discount factor in its range, and each row of transitions a distribution.
        `nodes` are those of the features in use, and `place` describes a state for messages.
        """
        points, moves = np.vstack([self.usual, self.trials()]), self.moves
        values, remedy = self.tape(points), "Narrow the bounds, or correct it."

        def refuse(what: str, found: np.ndarray, wrong: np.ndarray, label: Callable[[int], str]) -> None:
            if where := first_true(wrong):
                raise InputError(
                    f"{what} {label(where[0])} is {found[where]:.9g} at {self.at(points[where[1]])}. {remedy}"
                )

        found = values[nodes]
        refuse("The feature", found, ~np.isfinite(found), lambda i: repr(self.tape.expressions[nodes[i]]))
        if self.discount >= 0:
            found = values[[self.discount]]
            inside = (found >= 0) & ((found <= 1) if horizon else (found < 1))
            refuse("The", found, ~inside, lambda _: "discount")
        found = values[moves.node]
        wrong = ~((found >= 0) & (found <= 1 + ROW_SUM_TOLERANCE))
        refuse("The probability of a move from", found, wrong, lambda i: place(moves.source[i]))
        # Each row sums to one at the first point, the usual one, so only the changes from there are added.
        _, first, row = np.unique(np.array(moves[:3]), axis=1, return_index=True, return_inverse=True)
        sums = np.ones((len(first), len(points)))
        np.add.at(sums, row.ravel(), found - found[:, :1])
        wrong = abs(sums - 1) > ROW_SUM_TOLERANCE
        refuse("The sum of the probabilities from", sums, wrong, lambda i: place(moves.source[first[i]]))


def split_expressions(
    periods: list[list[Any]], given: dict[str, Any], others: Sequence[Parameter] = ()
) -> tuple[dict[str, Any], Nonlinear | None]:
    """Split a model's transitions, features, terminal and discount into numbers and a `Nonlinear`.

    In the numbers, each expression has its usual value. The `Nonlinear` is None if there are no expressions.
    The `others` join the tape's parameters even if no expression has them.
    """
    arrays = {name: _split_array(given[name]) for name in _ARRAYS}
    matrices = {
        (t, d): _split_matrix(matrix) for t, each in enumerate(periods) for d, matrix in enumerate(each)
    }
    numbers: dict[str, Any] = {name: parts[0] for name, parts in arrays.items()}
    numbers["transitions"] = [[matrices[t, d][0] for d in range(len(each))] for t, each in enumerate(periods)]
    numbers["discount"] = discount = plain(given["discount"])
    results = [x for parts in (*arrays.values(), *matrices.values()) for x in parts[2]]
    if isinstance(discount, Expression):
        results.append(discount)
    results += others
    if not results:
        return numbers, None
    tape, nodes = Tape.of(results)

    def table(cells: np.ndarray, expressions: list[Expression]) -> np.ndarray:
        return np.vstack([cells, [nodes[x] for x in expressions]]) if expressions else np.empty((0, 0), int)

    moves = [
        np.vstack([np.repeat(np.c_[list(key)], len(parts[2]), axis=1), table(*parts[1:])])
        for key, parts in matrices.items()
        if parts[2]
    ]
    nonlinear = Nonlinear(
        tape,
        table(*arrays["features"][1:]),
        table(*arrays["terminal"][1:]),
        Moves(*np.hstack([np.empty((5, 0), int), *moves])),
        nodes[discount] if isinstance(discount, Expression) else -1,
    )
    # Just a state and a node: the expression is a terminal value, and not a terminal feature.
    if len(nonlinear.terminal) == 2:
        raise InputError(
            "A terminal value with a Parameter must be a feature, so that it has the payoffs' units. Give it "
            "by coefficient, which may be a known one."
        )
    values = tape([nonlinear.usual])[:, 0]
    return numbers | nonlinear.into(numbers, np.where(values == 0, _TINY, values)), nonlinear


def names_of(nonlinear: Nonlinear | None) -> tuple[str, ...]:
    """Return the names of the nonlinear parameters, which are the last of a model's."""
    return tuple(parameter.name for parameter in nonlinear.parameters) if nonlinear else ()


def with_nonlinear_last(
    nonlinear: Nonlinear, names: Sequence[str], arrays: dict[str, Any]
) -> tuple[tuple[str, ...], dict[str, Any], Nonlinear]:
    """Put the nonlinear parameters last. Return the new names, arrays and `Nonlinear`.

    `arrays` holds "features" and "terminal", whose last axis may or may not have columns for those parameters
    already. In the result each has a column of zeros.
    """
    own, arrays = names_of(nonlinear), dict(arrays)
    linear = [i for i, name in enumerate(names) if name not in own]
    for key, array in arrays.items():
        if np.ndim(array) < 2:
            continue
        width, cells = array.shape[-1], getattr(nonlinear, key).copy()
        if width not in (len(names), len(linear), len(linear) + len(own)):
            raise InputError(f"{key} has {width} parameters on its last axis, but there are {len(names)}.")
        columns = linear if width == len(names) else list(range(len(linear)))
        if np.nan_to_num(np.delete(array, columns, axis=-1)).any():
            kind = "a Parameter" if all(p.is_bounded for p in nonlinear.parameters) else "a parameter"
            raise InputError(
                f"{key}: {kind} ({', '.join(own)}) cannot be a feature's coefficient too. Give the "
                "coefficient another name."
            )
        if cells.size:
            # Row -2 has the column of each expression, which may have moved.
            cells[-2] = np.searchsorted(columns, cells[-2])
        arrays[key] = np.concatenate([array[..., columns], np.zeros((*array.shape[:-1], len(own)))], axis=-1)
        nonlinear = replace(nonlinear, **{key: cells})
    return (*(names[i] for i in linear), *own), arrays, nonlinear


def without_parameters(names: Sequence[str], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the changes to a model's arguments that drop the parameters of these names."""
    kept = [i for i, name in enumerate(arguments["parameters"]) if name not in names]
    changes = {key: arguments[key][..., kept] for key in _ARRAYS if np.ndim(arguments[key]) > 1}
    changes["parameters"] = [arguments["parameters"][i] for i in kept]
    changes["known"] = {name: value for name, value in arguments["known"].items() if name not in names}
    return changes

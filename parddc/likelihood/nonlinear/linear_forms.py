"""Vectorises the part of a tape that is linear in the measurements' coefficients, or exponential in them.

A payoff such as exp(wage.mean(state)) takes two steps of a tape for each feature in each state. As a product
of a matrix and a vector, it costs a tenth as much. So a tape is cut into three stages: the steps that no such
coefficient enters, the forms, and whatever is computed from the forms.

A *form* is a node of the tape that is linear in those coefficients and a few other inputs, or a multiple of
the exponential of such a node. A node's *slope* is the log-likelihood's derivative in its value.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, fma, load, magnitude, padded, store, where
from parddc.jit.special import exp
from parddc.jit.structs import Indices, Matrix, Struct, Vector, indices, zeros
from parddc.jit.vectors import dot
from parddc.model.symbolic.expressions import ADD, DIVIDE, EXP, MULTIPLY, SUBTRACT
from parddc.model.symbolic.tape import Tape

_MOST_OTHER_INPUTS = 8  # such as the variance in exp(mean + sd ** 2 / 2); each is a column of the matrix
_LARGEST_EXPONENT = 709.0  # beyond it a double overflows


class Forms(Struct):
    """Holds the middle stage of a tape.

    Form r is f = sum over j of factors[j, r] input[j], or scales[r] exp(f). The last input is 1.
    """

    tape_values: Vector
    tape_slopes: Vector
    inputs: Indices  # their nodes
    factors: Matrix
    scales: Vector
    first_exponential: int
    values: Vector  # this and the next are the forms' own stretch of the tape's
    slopes: Vector


@kernel(inline=True)
def run_forms(forms: Forms) -> None:
    """Set the forms' values from their inputs."""
    factors, inputs = forms.factors, forms.inputs
    for r in range(0, len(forms.values), WIDTH):
        form = load(factors, (len(inputs), r))
        for j in range(len(inputs)):
            form = fma(load(factors, (j, r)), forms.tape_values[inputs[j]], form)
        if r >= forms.first_exponential:
            form = where(form < _LARGEST_EXPONENT, exp(form), math.inf) * load(forms.scales, r)
        store(forms.values, r, form)


@kernel(inline=True)
def run_forms_back(forms: Forms) -> None:
    """Pass the forms' slopes on to their inputs."""
    slopes = forms.slopes
    for r in range(forms.first_exponential, len(slopes), WIDTH):
        slope = load(slopes, r)  # one that no cell reads may have overflowed
        store(slopes, r, where(magnitude(slope) > 0.0, slope * load(forms.values, r), slope))
    for j in range(len(forms.inputs)):
        forms.tape_slopes[forms.inputs[j]] += dot(forms.factors[j], slopes)


class _Form(NamedTuple):
    """Is a linear form or, with a `scale`, scale * exp(form). Its `factors` end with the constant."""

    factors: np.ndarray
    scale: float | None = None

    def times(self, number: float) -> "_Form":
        if self.scale is None:
            return _Form(number * self.factors)
        return _Form(self.factors, number * self.scale)


class _FormFinder:
    """Finds which steps of a tape give forms. A node is `dependent` if any of the coefficients enters it."""

    def __init__(self, tape: Tape, coefficients: list[int], dependent: np.ndarray) -> None:
        self._tape, self._dependent = tape, dependent
        self.inputs = list(coefficients)
        self._units = np.eye(len(coefficients) + _MOST_OTHER_INPUTS + 1)
        self.forms: dict[int, _Form] = {}
        for node, (operation, left, right) in enumerate(tape.steps.tolist(), tape.first_step):
            if dependent[node] and (form := self._of_step(operation, left, right)):
                self.forms[node] = form

    def _constant(self, node: int) -> float | None:
        place = node - len(self._tape.parameters)
        return float(self._tape.constants[place]) if 0 <= place < len(self._tape.constants) else None

    def _of_operand(self, node: int) -> _Form | None:
        """Return a node as a form, making an input of it if no coefficient enters it and there is room."""
        if node in self.forms:
            return self.forms[node]
        if (number := self._constant(node)) is not None:
            return _Form(number * self._units[-1])
        if node not in self.inputs:
            if self._dependent[node] or len(self.inputs) == len(self._units) - 1:
                return None
            self.inputs.append(node)
        return _Form(self._units[self.inputs.index(node)])

    def _scaled(self, node: int, number: float) -> _Form | None:
        form = self._of_operand(node)
        return form.times(number) if form else None

    def _of_step(self, operation: int, left: int, right: int) -> _Form | None:
        """Return the form that a step gives, or None if its result is not one."""
        a, b = self._constant(left), self._constant(right)
        if operation == MULTIPLY and a is not None:
            return self._scaled(right, a)
        if operation in (MULTIPLY, DIVIDE) and b:
            return self._scaled(left, b if operation == MULTIPLY else 1 / b)
        if operation == SUBTRACT and a == 0:
            return self._scaled(right, -1.0)
        if operation not in (ADD, SUBTRACT, EXP):
            return None
        first, second = self._of_operand(left), self._of_operand(right)
        if not (first and second) or first.scale is not None or second.scale is not None:
            return None
        if operation == EXP:
            return _Form(first.factors, 1.0)
        return _Form(first.factors + second.factors if operation == ADD else first.factors - second.factors)


class StagedTape:
    """Cuts a tape into three stages. Of the forms, it keeps those that are `used` or that later steps need.

    Nodes are numbered anew: the parameters and constants, the results of the steps `before`, the forms, and
    the results of the steps `after`. `places` has the new number of each old node that is kept.
    """

    def __init__(self, tape: Tape, coefficients: Collection[str], used: np.ndarray) -> None:
        names = [parameter.name for parameter in tape.parameters]
        dependent = tape.depends_on_any_but(set(names) - set(coefficients))
        finder = _FormFinder(tape, [names.index(name) for name in coefficients], dependent)
        forms, results = finder.forms, np.arange(tape.first_step, len(dependent))
        before = results[~dependent[results]]
        after = results[dependent[results] & ~np.isin(results, list(forms))]
        operands = tape.steps[after - tape.first_step, 1:]
        needed = [node for node in np.union1d(used, operands) if node in forms]
        linear = [node for node in needed if forms[node].scale is None]
        exponential = [node for node in needed if forms[node].scale is not None]

        self.first_form, self._first_exponential = tape.first_step + len(before), padded(len(linear))
        self._count = self._first_exponential + padded(len(exponential))
        self.size = self.first_form + self._count + len(after)
        self.places = np.arange(len(dependent))
        self.places[before] = tape.first_step + np.arange(len(before))
        self.places[linear] = self.first_form + np.arange(len(linear))
        self.places[exponential] = self.first_form + self._first_exponential + np.arange(len(exponential))
        self.places[after] = self.first_form + self._count + np.arange(len(after))
        self.before, self.after = (self._renumbered(tape.steps[x - tape.first_step]) for x in (before, after))

        self._inputs = self.places[finder.inputs]
        self._factors, self._scales = zeros(len(finder.inputs) + 1, self._count), zeros(self._count)
        columns = [*range(len(finder.inputs)), -1]
        for node in needed:
            row = self.places[node] - self.first_form
            self._factors[:, row] = forms[node].factors[columns]
            self._scales[row] = forms[node].scale or 0.0

    def _renumbered(self, steps: np.ndarray) -> np.ndarray:
        return np.column_stack([steps[:, 0], self.places[steps[:, 1:]]])

    def forms(self, values: np.ndarray, slopes: np.ndarray) -> Forms:
        """Return the middle stage, for a tape that has these values and slopes by new node."""
        own = slice(self.first_form, self.first_form + self._count)
        return Forms(
            tape_values=values,
            tape_slopes=slopes,
            inputs=indices(self._inputs),
            factors=self._factors,
            scales=self._scales,
            first_exponential=self._first_exponential,
            values=values[own],
            slopes=slopes[own],
        )

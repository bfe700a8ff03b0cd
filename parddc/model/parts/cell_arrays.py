"""A model's arrays over periods, states and choices, and the checks that name a faulty cell.

A `real` cell is an available choice in a state that is possible in its period. Other states get the arrays of
a possible one as stand-ins, as `parddc/model/parts/possible.py` explains.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parddc.errors import InputError
from parddc.linear.matrices.product_matrix import ProductMatrix
from parddc.linear.matrices.redrawn_matrix import RedrawnMatrix
from parddc.model import labels
from parddc.model.parts.hidden_types import HiddenTypes
from parddc.model.parts.nonlinear import Nonlinear
from parddc.model.parts.possible import (
    check_moves,
    one_choice_elsewhere,
    real_by_period,
    real_cells,
    with_self_loops,
    with_stand_ins,
)
from parddc.model.parts.written_out import WrittenOutPeriods
from parddc.model.states.continuous import fresh_of, observed_points
from parddc.model.transitions.matrices import Matrices, checked_stochastic, written_out
from parddc.model.transitions.prior import TransitionPrior
from parddc.support.arrays import first_true, frozen, numbers, shape_error

POOLED = (
    "With {} hidden, the evidence on it is which choices one unit makes together, and pooling loses that."
)


def _is_zero_outside(features: np.ndarray, cells: np.ndarray) -> bool:
    """Return whether the features are zero outside `cells` already, so that no second copy is needed."""
    return bool(cells.all() or not (features.any(axis=-1) & ~cells).any())


def has_products(model: "CellArrays") -> bool:
    """Return whether the model's `given_transitions` are of the type `ProductMatrix`."""
    return isinstance(model.given_transitions[0][0], ProductMatrix)


def is_redrawn(model: "CellArrays") -> bool:
    """Return whether they are of the type `RedrawnMatrix`, which the linear solvers take as it is."""
    return isinstance(model.given_transitions[0][0], RedrawnMatrix)


def solver_transitions(model: "CellArrays") -> Sequence[Matrices]:
    """Return each period's matrices for `Plan` or `SharedRows`, written out only if they must be."""
    return model.given_transitions if is_redrawn(model) else model.period_transitions


class CellArrays:
    """The base class of `Model`, which checks and holds its arrays.

    `Model.__init__` sets the attributes that are declared here before it calls the `_set_` methods. Those
    keep each argument as it was given (`_features`), for `replace`, beside the form that solvers read
    (`features`).
    """

    horizon: int | None
    shape: tuple[int, ...]
    n_states: int
    n_choices: int
    n_parameters: int
    parameters: tuple[str, ...]
    choices: tuple[str, ...]
    states: dict[str, np.ndarray]
    possible: np.ndarray | None
    hidden: str | None
    types: HiddenTypes | None
    nonlinear: Nonlinear | None

    def _cells(self, place: str, value: Any, periods: bool = False, **more: int | None) -> np.ndarray:
        """Return `value` as an array over states, choices and the axes `more`, or refuse its shape.

        With a horizon it may have a leading axis of periods, and must if `periods` is true. An axis of `more`
        whose size is None may have any size. `place` names the argument in messages.
        """
        array = numbers(place, value)
        axes = {"states": self.n_states, "choices": self.n_choices, **more}
        if self.horizon and (periods or array.ndim > len(axes)):
            axes = {"periods": self.horizon, **axes}
        if array.ndim != len(axes) or any(
            size not in (None, found) for size, found in zip(axes.values(), array.shape, strict=True)
        ):
            error = shape_error(place, array.shape, axes)
            if not self.horizon and array.ndim == len(axes) + 1:
                raise InputError(f"{error} A leading axis of periods needs a horizon.")
            raise error
        return array

    def _set_available(self, available: Any) -> None:
        """Check and store which choices are available. Every possible state needs one."""
        given = np.ones(self.shape[-2:]) if available is None else self._cells("available", available)
        if ((given != 0) & (given != 1)).any():
            raise InputError("available must hold only True and False, or 1 and 0.")
        self._available = frozen(given.astype(bool, order="C"))
        cells = np.broadcast_to(self._available, self.shape)
        stuck = ~self._available.any(axis=-1)
        if cell := first_true(stuck if self.possible is None else stuck & self.possible[:-1]):
            raise InputError(f"available: no choice can be made in {self._place(*cell)}. Allow at least one.")
        if self.possible is not None:
            cells = one_choice_elsewhere(cells, self.possible)
        self.available = frozen(np.ascontiguousarray(cells))

    def _set_features(self, features: np.ndarray) -> None:
        """Check and store the features, with zeros for the choices that are not available."""
        # Kept as given, since a counterfactual may open a choice that is closed here.
        self._features = frozen(features.astype(float, order="C"))
        real = real_cells(self.available, self.possible)
        self.features = self._features
        if self._features.shape[:-1] != real.shape or not _is_zero_outside(self._features, real):
            self.features = frozen(np.where(real[..., None], self._features, 0.0))
        if entry := first_true(~np.isfinite(self.features)):
            *cell, choice, parameter = entry
            raise InputError(
                f"features: that of {self.parameters[parameter]} for choice {self.choices[choice]} in "
                f"{self._place(*cell)} is {self.features[entry]}. Features must be "
                "finite; to rule a choice out, use `available`."
            )
        if self.possible is not None:
            self.features = frozen(
                with_stand_ins(self.features, self.possible[:-1]) * self.available[..., None]
            )

    def _set_terminal(self, terminal: Any) -> None:
        """Check and store the terminal values or the terminal features. The others are zero."""
        self.terminal_values = frozen(np.zeros(self.n_states))
        self.terminal_features = frozen(np.zeros((self.n_states, self.n_parameters)))
        self._terminal = None
        if terminal is None:
            return
        given = self._terminal = frozen(numbers("terminal", terminal).astype(float, order="C"))
        if self.horizon is None:
            raise InputError("terminal values need a horizon. Give one, or leave them out.")
        if self.possible is not None and given.shape[:1] == (self.n_states,):
            given = frozen(with_stand_ins(given, self.possible[-1]))
        if not np.isfinite(given).all():
            raise InputError("terminal must be finite in every state.")
        if given.shape == self.terminal_values.shape:
            self.terminal_values = given
        elif given.shape == self.terminal_features.shape:
            self.terminal_features = given
        else:
            more = {"parameters": self.n_parameters} if given.ndim > 1 else {}
            raise shape_error("terminal", given.shape, {"states": self.n_states, **more})

    def _set_transitions(self, periods: list[Any], prior: TransitionPrior | None) -> None:
        """Check and store the transitions, in two forms.

        `given_transitions` may be products, and may have empty rows for impossible states.
        `period_transitions` are SciPy matrices with a distribution in every available row.
        """
        self.transition_prior = prior
        if prior is not None or not (observed_points(self.states) or fresh_of(self.states)):
            periods = written_out(periods)
        if prior is not None:
            if not isinstance(prior, TransitionPrior):
                raise InputError(
                    f"transition_prior cannot be {prior!r}. To make transitions unknown, use "
                    "parddc.estimate_transitions(model, panel, sample=True)."
                )
            periods = prior.by_period(periods, prior.mean())
        real = real_cells(self.available, self.possible)
        needed = real_by_period(real, len(periods))

        def checked(period: int, choice: int, matrix: Any) -> Any:
            place = f"transitions of choice {self.choices[choice]}"
            if len(periods) > 1:
                place += f" in period {period}"
            return checked_stochastic(matrix, needed[period, :, choice], place, self._place)

        given = tuple(
            tuple(checked(period, choice, matrix) for choice, matrix in enumerate(matrices))
            for period, matrices in enumerate(periods)
        )
        self.given_transitions: tuple[Matrices, ...] = given
        if self.types:
            self.types.check_permanent(given, real, self.possible, self.states)
        if self.possible is not None:
            check_moves(given, real, self.possible, self.choices, partial(labels.describe, self.states))
        self.period_transitions: Sequence[Matrices] = given
        if has_products(self):
            staying = None if self.possible is None else self.available
            self.period_transitions = WrittenOutPeriods(given, staying)
        elif self.possible is not None:
            self.period_transitions = with_self_loops(given, self.available)

    @property
    def transitions(self) -> Matrices:
        """The transitions as one sparse matrix a choice; the first period's, if they vary."""
        return self.period_transitions[0]

    def _check_expressions(self) -> None:
        """Drop the expressions of unused transitions, and refuse any other that fails within the bounds."""
        assert self.nonlinear
        self.nonlinear = self.nonlinear.kept(self.given_transitions)
        if self.transition_prior and self.nonlinear.moves.node.size:
            raise InputError(
                "Transitions that depend on a Parameter cannot be sampled from their counts too."
            )
        nodes = np.unique(np.concatenate([each.ravel() for each in self.feature_nodes()]))
        self.nonlinear.check(nodes[nodes > 0] - 1, self.horizon, self._place)

    def feature_nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return where the features and the terminal features are expressions, as two arrays of their shapes.

        An entry is 1 + the expression's node in `nonlinear.tape`. It is 0 for a plain number, and in a cell
        that cannot occur.
        """
        features, terminal = (np.zeros(x.shape, np.int32) for x in (self._features, self.terminal_features))
        for array, name in ((features, "features"), (terminal, "terminal")):
            if self.nonlinear and (cells := getattr(self.nonlinear, name)).size:
                array[tuple(cells[:-1])] = cells[-1] + 1
        last = True if self.possible is None else self.possible[-1, :, None]
        return features * real_cells(self.available, self.possible)[..., None], terminal * last

    def _place(self, *cell: int) -> str:
        """Describe a state, or a period and a state, for a message."""
        variables = "" if list(self.states) == ["state"] else f" ({labels.describe(self.states, cell[-1])})"
        return f"state {cell[-1]}{variables}" + (f" of period {cell[0]}" if len(cell) > 1 else "")

    def check_counts(self, counts: ArrayLike) -> np.ndarray:
        """Return a checked copy of the number of times that each choice was made in each state."""
        if self.hidden:
            raise InputError(
                f"These are pooled counts. {POOLED.format(self.hidden)} Give a panel with a column of units, "
                "and read it with this model."
            )
        array = self._cells("counts", counts, periods=True).astype(float, order="C")
        is_impossible = False if self.possible is None else ~self.possible[:-1, :, None]
        for wrong, cause in (
            (~np.isfinite(array) | (array < 0), "Counts must be finite and not negative."),
            (
                (array > 0) & is_impossible,
                "That state is impossible in that period. Correct the data or the model.",
            ),
            (
                (array > 0) & ~self.available,
                "That choice is not available there. Correct the data or the model.",
            ),
        ):
            if cell := first_true(wrong):
                raise InputError(
                    f"counts: choice {self.choices[cell[-1]]} has a count of {array[cell]:g} "
                    f"in {self._place(*cell[:-1])}. {cause}"
                )
        return array

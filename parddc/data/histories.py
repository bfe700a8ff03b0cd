"""Each unit's choices and moves, which a model with hidden types needs in place of pooled counts."""

from dataclasses import dataclass

import numpy as np

from parddc.data.measured import Measured
from parddc.errors import InputError
from parddc.model.label_switching.relabellings import same_moves
from parddc.model.model import Model
from parddc.model.states.continuous import grids_of
from parddc.support.arrays import first_true
from parddc.support.words import quoted

ROW_FIELDS = ("unit", "period", "state", "choice", "moves_on")
_NEEDS_PERIODS = (
    'Name the column of periods with period = "...", and if its step is unclear, set period_step.'
)


@dataclass(frozen=True, eq=False)
class Histories:
    """Holds a row for each choice, unit by unit and, if the rows are `timed`, in order of time.

    Each state is given as the first hidden type's.
    """

    hidden: str
    unit: np.ndarray
    period: np.ndarray  # 0 with an infinite horizon
    state: np.ndarray
    choice: np.ndarray
    moves_on: np.ndarray  # whether the next row is the same unit, one period later
    weights: np.ndarray  # by unit
    ids: dict[str, list]  # by column, each unit's value
    timed: bool

    @property
    def starts(self) -> np.ndarray:
        """Each unit's first row."""
        return np.flatnonzero(np.diff(self.unit, prepend=-1))

    def cells(self, model: Model) -> np.ndarray:
        """Return where each row lies in a flat array of the model's shape, by (row, type)."""
        assert model.types
        states = self.period[:, None] * model.n_states + model.types.twins[self.state]
        return states * model.n_choices + self.choice[:, None]

    def counts(self, model: Model) -> np.ndarray:
        """Return counts that share each choice evenly among the types that can make it.

        They describe the data, but give no likelihood.
        """
        cells = self.cells(model)
        is_open = model.available.ravel()[cells]
        parts = is_open * (self.weights[self.unit] / np.maximum(is_open.sum(axis=1), 1))[:, None]
        return np.bincount(cells.ravel(), parts.ravel(), model.available.size).reshape(model.shape)

    def _moves(self, model: Model) -> np.ndarray:
        """Return the log chance (row, type) of the move out of each row.

        It is 0 where no move is seen, and where the types that can make the choice all give it the same
        chance. Such a move says nothing of the type.
        """
        assert model.types
        twins, logs = model.types.twins, np.zeros((len(self.unit), len(model.types.values)))
        if same_moves(model).all():
            return logs
        if model.nonlinear and model.nonlinear.moves.node.size:
            raise InputError(
                f"The transitions depend on {self.hidden}, so the moves are evidence on it, but only choices "
                "can inform a Parameter. Let the types move alike, or state the probabilities as numbers."
            )
        if grids_of(model.states):
            raise InputError(
                f"The transitions depend on {self.hidden}, so the moves are evidence on it, but a grid gives "
                "no chance to a move between exact values. Let the types differ in payoffs alone, or bin the "
                "continuous variables."
            )
        if not self.timed:
            raise InputError(f"The transitions depend on {self.hidden}, so the moves count. {_NEEDS_PERIODS}")
        rows = np.flatnonzero(self.moves_on)
        matrices = self.period[rows] % len(model.period_transitions) * model.n_choices + self.choice[rows]
        is_open = model.available.ravel()[self.cells(model)]
        for number in np.unique(matrices).tolist():
            own = rows[matrices == number]
            period, choice = divmod(number, model.n_choices)
            sources, targets = twins[self.state[own]].ravel(), twins[self.state[own + 1]].ravel()
            matrix = model.period_transitions[period][choice]
            chances = matrix[sources, targets].reshape(len(own), -1) * is_open[own]
            differ = chances.min(axis=1, where=is_open[own], initial=1) < (1 - 1e-12) * chances.max(axis=1)
            with np.errstate(divide="ignore"):
                logs[own[differ]] = np.log(chances[differ])
        return logs

    def fixed_terms(self, model: Model) -> np.ndarray:
        """Return the part of each log chance (row, type) that no parameter changes.

        That is the log chance of the row's move, or -inf where the type cannot make its choice. A unit that
        no type explains is refused.
        """
        if model.shares_by and not self.timed:
            raise InputError(f"shares_by needs each unit's first state. {_NEEDS_PERIODS}")
        possible = model.available.ravel()[cells := self.cells(model)]
        if model.possible is not None:
            possible &= model.possible.ravel()[cells // model.n_choices]
        terms = np.where(possible, self._moves(model), -np.inf)
        if unit := first_true(np.add.reduceat(terms, self.starts).max(axis=1) == -np.inf):
            name = ", ".join(f"{column} = {quoted(values[unit[0]])}" for column, values in self.ids.items())
            raise InputError(
                f"No one value of {self.hidden} allows all the choices and moves of the unit with {name}. "
                "Correct the data or the model."
            )
        return terms

    def check(self, model: Model, shape: tuple[int, ...]) -> None:
        """Refuse a model that these histories, which were read for one of this `shape`, do not fit."""
        types = model.types
        if not types or (types.name, model.shape) != (self.hidden, shape) or types.kind[self.state].any():
            raise InputError(
                f"These data were read for another model, in which {self.hidden} is hidden. Read them again "
                "with this one."
            )
        self.fixed_terms(model)


@dataclass(frozen=True, eq=False)
class WithMeasurements:
    """Pooled counts or histories of `choices`, and the values that were `measured` beside them."""

    choices: np.ndarray | Histories
    measured: Measured


Observed = np.ndarray | Histories | WithMeasurements  # what a likelihood is of


def observed_of(counts: np.ndarray, histories: Histories | None, measured: Measured | None) -> Observed:
    """Return what the likelihood is of, for data that have these parts."""
    choices = histories or counts
    return WithMeasurements(choices, measured) if measured else choices


def measured_in(observed: object) -> Measured | None:
    """Return the measurements among what was observed, if there are any."""
    return getattr(observed, "measured", None)

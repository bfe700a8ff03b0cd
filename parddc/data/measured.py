"""The values of a model's measurements, row by row."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from parddc.data.panel import Panel
from parddc.errors import InputError
from parddc.model.model import Model
from parddc.support.arrays import first_true
from parddc.support.words import listed


@dataclass(frozen=True, eq=False)
class Measured:
    """Holds the measurements of each row of a panel. `values` (row, name) is NaN where there is none."""

    panel: Panel
    names: tuple[str, ...]
    values: np.ndarray

    def renumbered(self, numbers: np.ndarray) -> Self:
        """Return the same values for a model in which their states have these numbers."""
        return replace(self, panel=replace(self.panel, state=numbers[self.panel.state]))

    def column(self, name: str) -> np.ndarray:
        """Return one measurement's value in each row."""
        return self.values[:, self.names.index(name)]


def check_measured(model: Model, measured: Measured | None) -> None:
    """Refuse data that lack a measurement of the model, or that have one where the model has none."""
    present = measured.names if measured else ()
    if lacking := [each.name for each in model.measurements if each.name not in present]:
        raise InputError(
            f"The model is fitted to {listed(lacking)} as well as to the choices, but these data have no "
            "such values. Give a table that has a row for each choice, and read it with this model."
        )
    for each in model.measurements:
        assert measured
        choices = measured.panel.choice
        if row := first_true(~np.isnan(measured.column(each.name)) & ~each.is_with(model.choices)[choices]):
            raise InputError(
                f"These data have {each.name} beside the choice {model.choices[choices[row]]!r}, with which "
                "this model does not observe it. Correct the data or the Measurement's choices."
            )

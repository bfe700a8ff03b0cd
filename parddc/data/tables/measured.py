"""From a table's columns of measurements to `Measured`."""

from collections.abc import Mapping

import numpy as np

from parddc.data.columns.column import Column
from parddc.data.keys import DataKeys
from parddc.data.measured import Measured
from parddc.data.panel import Panel
from parddc.data.rows import NewRowKeys
from parddc.data.sources.table import RawTable
from parddc.data.tables.design import weighted_by_unit
from parddc.errors import InputError
from parddc.model.model import Model
from parddc.model.parts.measurements import MeasurementArrays
from parddc.support.words import listed, plural, quoted, suggest


def measurement_columns(model: Model, table: RawTable, keys: DataKeys) -> list[Column]:
    """Return the whole column of each of the model's measurements."""
    for each in model.measurements:
        if each.name not in table.frame and isinstance(keys, NewRowKeys):
            table.frame = table.frame.assign(**{each.name: np.nan})
        elif each.name not in table.frame:
            headers = [header if header.isprintable() else quoted(header) for header in table.headers]
            raise InputError(
                f"{table.name} has no column {quoted(each.name)} for the model's Measurement. Give the two "
                f"the same name. {suggest(each.name, headers)}"
            )
    return [Column.of(table, each.name, keys) for each in model.measurements]


def _values(
    model: Model, measurement: MeasurementArrays, column: Column, numbers: np.ndarray, choices: np.ndarray
) -> np.ndarray:
    """Return one measurement's value in each row, or NaN, and add their count to the table's notes.

    `numbers` has the rows' places in `column`, and `choices` the choice made in each. A value beside a choice
    with which it is not observed is refused.
    """
    is_present = ~column.missing_rows()[numbers]
    values = np.full(len(numbers), np.nan)
    values[is_present] = column.numbers[column.codes[numbers[is_present]]]
    if (wrong := is_present & ~np.isfinite(values)).any():
        raise column.error_at_rows(
            numbers[wrong],
            "is not a finite number",
            "Correct it, or leave the cell empty so that it counts as missing. The log of zero is one cause.",
        )
    is_measured = measurement.is_with(model.choices)[choices]
    own = listed([repr(choice) for choice in measurement.choices])
    if (stray := is_present & ~is_measured).any():
        choice = model.choices[choices[stray][numbers[stray].argmin()]]
        raise column.error_at_rows(
            numbers[stray],
            f"stands beside the choice {choice!r}, but {measurement.name} is observed only with {own}",
            "Leave such cells empty, or add the choice to the Measurement's.",
        )
    if not (is_present.any() or isinstance(column.keys, NewRowKeys)):
        raise InputError(
            f"{column.table.name}: the column {quoted(column.name)} has no value beside {own}, so there is "
            "nothing to fit. Fill it in, or drop the Measurement."
        )
    missing = np.count_nonzero(is_measured & ~is_present)
    column.table.notes.append(
        f"{plural(is_present.sum(), 'value')} of {measurement.name}, which is missing in "
        f"{missing:,} of the {plural(is_measured.sum(), 'row')} with {own}"
    )
    return values


def measured_of(
    model: Model, columns: list[Column], rows: Mapping[str, np.ndarray], panel: Panel | None
) -> Measured | None:
    """Return the measurements of a table's `rows`, in the order of their `panel`, or None without any."""
    if not columns:
        return None
    assert panel
    numbers = rows["number"][weighted_by_unit(rows)]
    values = [
        _values(model, measurement, column, numbers, panel.choice)
        for measurement, column in zip(model.measurements, columns, strict=True)
    ]
    return Measured(panel, tuple(each.name for each in model.measurements), np.column_stack(values))

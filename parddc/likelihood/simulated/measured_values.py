"""Draws the measurements of a simulated panel."""

from collections.abc import Mapping

import numpy as np

from parddc.errors import InputError
from parddc.model.building.formulas import between_points
from parddc.model.model import Model
from parddc.model.parts.measurements import MeasurementArrays
from parddc.model.states.continuous import grids_of
from parddc.model.states.lattice import as_states
from parddc.model.symbolic.tape import substituted


def _exact_means(
    model: Model,
    measurement: MeasurementArrays,
    theta: np.ndarray,
    variables: Mapping[str, np.ndarray],
    periods: np.ndarray,
) -> np.ndarray:
    """Return the means at exact values of continuous variables, from the user's function."""
    source, values = measurement.source, dict(zip(model.parameters, theta.tolist(), strict=True))
    assert source  # the paths between a grid's points needed the model's functions too
    with between_points():
        places = zip(as_states(variables), periods.tolist(), strict=True)
        return np.array([substituted(source.mean(state, period), values) for state, period in places], float)


def simulated_values(
    model: Model,
    theta: np.ndarray,
    columns: Mapping[str, np.ndarray],
    periods: np.ndarray,
    generator: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Return each measurement's values for the rows of a panel's `columns`, with NaN beside other choices."""
    found = {}
    for measurement in model.measurements:
        sd = measurement.sd(model.parameters, theta)
        if not sd > 0:
            raise InputError(f"simulate: {measurement.sd_name} must be positive, but it is {sd:g}.")
        rows = np.flatnonzero(measurement.is_with(model.choices)[columns["choice"]])
        if grids_of(model.states):
            variables = {name: columns[name][rows] for name in model.states}
            means = _exact_means(model, measurement, theta, variables, periods[rows])
        else:
            by_period = measurement.means(model.parameters, theta)
            means = by_period[periods[rows] % len(by_period), columns["state"][rows]]
        found[measurement.name] = np.full(len(periods), np.nan)
        found[measurement.name][rows] = generator.normal(means, sd)
    return found

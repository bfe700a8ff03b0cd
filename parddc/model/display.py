"""How a model shows itself in a notebook."""

from typing import Any

import numpy as np

from parddc.model.states.continuous import grids_of
from parddc.support.notebook import html_block, html_paragraph, html_table
from parddc.support.words import listed, plural

_MOST_VALUES = 8  # that are listed for one variable
_MOST_NAMES = 40  # of choices, parameters, outcomes or variables


def _values(model: Any, name: str) -> str:
    """Describe the values that a state variable takes."""
    if grid := grids_of(model.states).get(name):
        return f"continuous, on {grid.points:,} points from {grid.low:g} to {grid.high:g}"
    values = np.unique(model.states[name])
    if values.dtype.kind == "U":
        text = listed(values.tolist(), _MOST_VALUES)
    elif len(values) <= _MOST_VALUES:
        text = ", ".join(f"{value:g}" for value in values)
    else:
        text = f"{len(values):,} values from {values[0]:g} to {values[-1]:g}"
    return f"{text} (hidden)" if name == model.hidden else text


def model_html(model: Any) -> str | None:
    """Return a table of a `Model`'s sizes, names and state variables, or None if it has no states yet."""
    if "states" not in vars(model):
        return None
    is_estimated = model.nonlinear and model.nonlinear.discount >= 0
    parameters = [
        f"{name} = {model.known[name]:g}" if name in model.known else name for name in model.parameters
    ]
    rows = [
        ["Choices", listed(model.choices, _MOST_NAMES)],
        ["Parameters", listed(parameters, _MOST_NAMES)],
        ["Discount factor", "estimated" if is_estimated else f"{model.discount:g}"],
        ["Horizon", plural(model.horizon, "period") if model.horizon else "infinite"],
    ]
    rows += [["Players", listed(model.players, _MOST_NAMES)]] if model.players else []
    rows += [["Outcomes", listed(list(model.outcomes), _MOST_NAMES)]] if model.outcomes else []
    variables = [[name, _values(model, name)] for name in list(model.states)[:_MOST_NAMES]]
    title = f"{type(model).__name__} with {plural(model.n_states, 'state')}"
    return html_block(html_paragraph(title, bold=True), html_table(rows + variables, rules=[len(rows)]))

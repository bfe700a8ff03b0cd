"""Assembles the ordinary model that is solved for an outcome in a scenario.

Usually that is the scenario's own model. Three things call for another, which is put together here: the
sample's exact states, an elasticity's scaled feature, and a policy that begins later or ends.
"""

from dataclasses import dataclass, replace
from functools import singledispatch
from typing import NamedTuple

import numpy as np

from parddc.model.building.points import on_grid
from parddc.model.model import Model
from parddc.model.states.continuous import observed_points
from parddc.outcomes.environments.arrays import Arrays
from parddc.outcomes.environments.at_points import with_observed_points
from parddc.outcomes.environments.clock import Clock, scheduled
from parddc.outcomes.quantity import Nudge


@dataclass(frozen=True, eq=False)
class Environment:
    """Pairs the model whose states and choices an outcome names with the model that is solved for it.

    `clock` finds the states of `named` among those of `solved`.
    """

    named: Model
    solved: Model
    clock: Clock


class Schedule(NamedTuple):
    """Says when a policy holds, and lists each (parameter, factor, shift) that it applies meanwhile."""

    after: int
    lasts: int | None
    changes: tuple[tuple[str, float, float], ...]
    by_period: bool


def unchanged_environment(model: Model) -> Environment:
    """Return the environment in which a model is solved itself."""
    points = observed_points(model.states)
    return Environment(on_grid(model), model, Clock.stopped(model.n_states - points, points))


def _nudged(arrays: Arrays, model: Model, nudge: Nudge | None) -> Arrays:
    """Return the arrays with one choice's feature scaled, as an elasticity needs."""
    if nudge is None:
        return arrays
    features = arrays.features.copy()
    features[..., model.choice_index(nudge.choice), arrays.parameters.index(nudge.feature)] *= nudge.factor
    return replace(arrays, features=features)


@singledispatch
def environment_of(
    baseline: Model, changed: Model | None, nudge: Nudge | None = None, schedule: Schedule | None = None
) -> Environment:
    """Return the environment of a `changed` model on the grid, with any observed points of the baseline.

    If `changed` is None, the baseline serves. `nudge` scales a feature for an elasticity, and `schedule` says
    when the change holds, if not always.
    """
    points = observed_points(baseline.states)
    named = changed or on_grid(baseline)
    needs_points = bool(changed and points)
    if not (needs_points or nudge or schedule):
        return unchanged_environment(changed or baseline)
    arrays = with_observed_points(baseline, named) if needs_points else Arrays.of(changed or baseline)
    arrays = _nudged(arrays, named, nudge)
    clock = Clock.stopped(named.n_states, points)
    if schedule:
        clock = Clock.of(
            clock.size, points, schedule.after, schedule.lasts, named.horizon, schedule.by_period
        )
        changes = {name: (factor, shift) for name, factor, shift in schedule.changes}
        arrays = scheduled(clock, _nudged(Arrays.of(baseline), named, nudge), arrays, changes)
    with np.errstate(invalid="ignore"):
        return Environment(named, arrays.model(), clock)

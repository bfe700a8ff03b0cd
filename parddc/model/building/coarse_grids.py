"""Finds the grids that are too coarse for the moves on them.

Interpolation shares each next value between two points. That keeps its mean and adds to its variance, by
about a sixth of the squared spacing. The long-run variance of an AR(1) grows by the same factor as that of
one move, however persistent it is, so the two variances are compared.
"""

from collections.abc import Mapping

import numpy as np

from parddc.model.building.arrivals import InterpolatedArrivals, Moments
from parddc.model.labels import combination_codes
from parddc.model.parts.cell_arrays import CellArrays
from parddc.model.states.continuous import grids_of
from parddc.model.states.grid import Grid, spacing
from parddc.support.words import Caution

# The largest share of a move's own variance that interpolation may add. It is reached where the spacing is
# 0.85 of the move's sd. There the long-run share of a choice that is made in one tail, 7% of the time, is
# about a tenth too high.
MOST_ADDED = 0.12
_LEAST_SHARE = 0.25  # of the points, for one choice and discrete state; a few coarse ones may lie far out
_ROUNDING = 1e-9  # of the spacing


def moments_by_cell(model: CellArrays, arrivals: InterpolatedArrivals) -> dict[str, Moments]:
    """Return the moments (period, choice, state) of the `arrivals` that gave a model its transitions."""
    shape = (len(model.given_transitions), model.n_choices, model.n_states)
    found = arrivals.moments(int(np.prod(shape)))
    return {name: Moments(*(part.reshape(shape) for part in own)) for name, own in found.items()}


def _caution(name: str, grid: Grid, now: np.ndarray, moments: Moments, groups: np.ndarray) -> str | None:
    """Return a warning if the grid of one variable is too coarse, and otherwise None.

    `now` is the variable's value in each state. `moments` and `groups` are by (period, choice, state), and a
    group is one period, choice and combination of the discrete variables. A group counts only if enough of
    its points are too coarse.
    """
    noise, size = np.sqrt(moments.added), np.sqrt(moments.variance)
    # A sure move has no variance to compare with, so its length stands in.
    size = np.where(size > _ROUNDING * spacing(grid), size, np.abs(moments.mean - now))
    is_coarse = noise > np.sqrt(MOST_ADDED) * size
    moving = np.bincount(groups.ravel(), np.isfinite(noise).ravel())
    is_coarse &= (np.bincount(groups.ravel(), is_coarse.ravel()) >= _LEAST_SHARE * moving)[groups]
    if not is_coarse.any():
        return None
    return Caution(
        f"the grid of {name} is coarse for its moves. Its {grid.points:,} points are {spacing(grid):.3g} "
        f"apart, and interpolation adds noise with an sd of {np.median(noise[is_coarse]):.2g} to moves that "
        f"vary by {np.median(size[is_coarse]):.2g}. That spreads {name} too widely and can bias outcomes. "
        "Use more points, or let `finer_grid` show whether it matters."
    )


def grid_cautions(model: CellArrays, moments: Mapping[str, Moments]) -> dict[str, str]:
    """Return a warning for each grid that is too coarse, in a model that has no observed points."""
    grids, blocks = grids_of(model.states), len(model.given_transitions) * model.n_choices
    discrete = combination_codes(model.states, [name for name in model.states if name not in grids])
    groups = np.arange(blocks).reshape(-1, model.n_choices, 1) * (discrete.max() + 1) + discrete
    found = {name: _caution(name, grids[name], model.states[name], moments[name], groups) for name in grids}
    return {name: caution for name, caution in found.items() if caution}

"""The values that state variables take, and which of their combinations `where` allows."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from parddc.errors import InputError
from parddc.model import labels
from parddc.model.limits import check_covariates, check_horizon, check_size
from parddc.model.states.batches import Batches
from parddc.model.states.covariates import Covariate, Covariates, count_of
from parddc.model.states.grid import Grid, nodes
from parddc.model.states.lattice import Lattice, as_states


def _takes_period(where: Callable[..., Any]) -> bool:
    """Return whether `where` needs a period after the state."""
    try:
        signature = inspect.signature(where)
    except (TypeError, ValueError):
        return False
    for timed in (False, True):
        with suppress(TypeError):
            signature.bind("state", **({"period": 0} if timed else {}))
            return timed
    raise InputError(f"StateSpace: where must take (state) or (state, period), but it takes {signature}.")


class Domain:
    """Holds the variables of a `StateSpace`, and applies its `where`.

    Attributes:
        variables: each variable as it was stated: its values, a `Grid` or a `Covariate`.
        values: each variable's values, which are empty for a covariate.
        grids, covariates: the continuous variables, and the covariates with any values that they have.
        timed: whether `where` takes the period. If so, `lattice` keeps every combination.
        lattice: the numbered states. It does not exist until the covariates have values.
    """

    def __init__(
        self,
        variables: Mapping[str, Any],
        where: Callable[..., Any] | None,
        covariates: Covariates | None = None,
    ) -> None:
        self.covariates = covariates or Covariates.without_values(variables)
        self.grids = {name: given for name, given in variables.items() if isinstance(given, Grid)}
        listed = {name: given for name, given in variables.items() if not isinstance(given, Covariate)}
        size = math.prod(x.points if isinstance(x, Grid) else len(x) for x in listed.values())
        check_size(size)
        listed |= {name: nodes(grid) for name, grid in self.grids.items()}
        self.values = {
            name: labels.variable_values(name, listed[name]) if name in listed else np.empty(0)
            for name in variables
        }
        # The user's own lists may change later.
        self.variables = {
            name: x if isinstance(x, Grid | Covariate) else self.values[name] for name, x in variables.items()
        }
        self._where, self.timed = where, where is not None and _takes_period(where)
        if self.covariates and not covariates:  # they have no values yet
            return
        if covariates:
            check_covariates(count_of(covariates.fixed), count_of(covariates.fresh), size)
        self.lattice = Lattice(self.values, None, covariates)
        if where and not self.timed:
            self.lattice = Lattice(self.values, self._allowed_cells([0])[0], covariates)

    def with_covariates(self, covariates: Covariates) -> "Domain":
        """Return this domain at these values of its covariates."""
        return Domain(self.variables, self._where, covariates)

    def _in_period(self, period: int) -> Callable[[Any], Any]:
        """Return `where` as a function of the state alone."""
        assert self._where
        return partial(self._where, period=period) if self.timed else self._where

    def allows(self, columns: Mapping[str, np.ndarray], period: int) -> np.ndarray:
        """Return which of the points with these values are possible in a period."""
        if self._where is None:
            return np.ones(count_of(columns), bool)
        where = self._in_period(period)
        return np.array([bool(where(state)) for state in as_states(columns)], bool)

    def _allows_together(self, batches: Batches, period: int) -> np.ndarray:
        """Return `allows` for the lattice's states, from as few calls as their covariates permit."""
        columns, where = self.lattice.columns, self._in_period(period)
        allowed = np.ones(count_of(columns), bool)

        def keep(states: np.ndarray, state: Any) -> None:
            allowed[states] = bool(where(state))

        if left := batches.visit(allowed.copy(), keep):
            allowed[left] = self.allows({name: values[left] for name, values in columns.items()}, period)
        return allowed

    def _allowed_cells(self, periods: Iterable[int]) -> np.ndarray:
        """Return which combinations are possible (period, cell)."""
        if not self.covariates:
            return np.array([self.allows(self.lattice.columns, period) for period in periods])
        batches = Batches(self.lattice.columns, self.covariates.names)
        allowed = np.array([self._allows_together(batches, period) for period in periods])
        # The iid covariates change fastest, so each row here differs in them alone.
        by_draw = allowed.reshape(-1, count_of(self.covariates.fresh))
        if (by_draw != by_draw[:, :1]).any():
            raise InputError(
                "`where` depends on a Covariate(iid=True), but any of the sample's rows may be drawn in any "
                "state. To close a choice at some values, use `available`."
            )
        return allowed

    def check(self, columns: Mapping[str, np.ndarray], period: int) -> None:
        """Refuse points that are impossible in a period."""
        if not (allowed := self.allows(columns, period)).all():
            state = labels.describe(columns, int(allowed.argmin()))
            when = f" in period {period}" if self.timed else ""
            raise InputError(f"`where` leaves out the state {state}{when}.")

    def by_period(self, horizon: int | None) -> tuple[Lattice, np.ndarray | None]:
        """Return the states that are ever possible and, if `where` is timed, their mask (period, state)."""
        if not self.timed:
            return self.lattice, None
        if (horizon := check_horizon(horizon)) is None:
            raise InputError("where takes a period, but the model has no horizon. Give one.")
        check_size(len(self.lattice.cells), horizon=horizon)
        possible = self._allowed_cells(range(horizon + 1))
        ever = possible.max(axis=0)
        return Lattice(self.values, ever, self.covariates), possible[:, ever]

    def finer(self, factor: int) -> "Domain":
        """Return this domain with each interval of each grid cut into `factor` parts."""
        grids = {
            name: replace(grid, points=(grid.points - 1) * factor + 1) for name, grid in self.grids.items()
        }
        return Domain(self.variables | grids, self._where, self.covariates)

"""Keeps the user's functions, which give a model's arrays on the grid and at any point between."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from parddc.errors import InputError
from parddc.model.building.arrivals import Arrivals, InterpolatedArrivals
from parddc.model.building.rules import Rules, branches, takes_period
from parddc.model.states.domain import Domain

Joint = list[tuple[dict[str, Any], float]]  # next values of some variables together, with their chances


class Points(NamedTuple):
    """Holds exact values of all state variables and, with a horizon, when each is `seen` (period, point)."""

    columns: dict[str, np.ndarray]
    seen: np.ndarray | None


@dataclass(frozen=True, eq=False)
class EstimatedLaw:
    """Says how some variables move after the choices `after`, in place of the transition function.

    `table` has a function of the state for each period, choice and values of the `discrete` variables, or
    None where the transition function holds. Its periods are all 0 unless it is `timed`.
    """

    discrete: tuple[str, ...]
    after: frozenset[str]
    timed: bool
    table: Mapping[tuple, Callable[[Any], Joint] | None]

    def __call__(self, state: Any, choice: str, period: int) -> Joint:
        key = (period if self.timed else 0, choice, *(getattr(state, name) for name in self.discrete))
        if choice in self.after and key not in self.table:
            raise InputError(
                "no law was estimated for this choice at these values, since the model that was fitted had "
                "no such state, or did not offer it there."
            )
        law = self.table.get(key)
        return law(state) if law else [({}, 1.0)]


@contextmanager
def between_points(has_grids: bool = True) -> Iterator[None]:
    """Explain a failure of the functions, which may be called long after the model was made."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if not has_grids:
            call = getattr(error, "__notes__", ["One of the model's functions"])[-1]
            raise InputError(
                f"{call} raised {type(error).__name__}: {error}. It must take all the covariates' values."
            ) from error
        raise InputError(
            f"Between the points of the grid, the model's functions raised {type(error).__name__}: {error}. "
            "They must take any value of a Grid variable."
        ) from error


@dataclass(frozen=True, eq=False)
class Formulas:
    """Holds the arguments of `StateSpace.model`, and the `laws` that have been estimated since."""

    domain: Domain
    choices: tuple[str, ...]
    payoff: Callable[..., Any]
    transition: Callable[..., Any]
    available: Callable[..., Any] | None
    terminal: Callable[[Any], Any] | None
    laws: tuple[EstimatedLaw, ...] = ()

    def moves(self) -> Callable[..., Any]:
        """Return the transition function, with the estimated laws in place of its own."""
        if not self.laws:
            return self.transition
        is_own_timed = takes_period(self.transition)

        def combined(state: Any, choice: str, period: int) -> Joint:
            when = {"period": period} if is_own_timed else {}
            joint = branches(self.transition(state, choice, **when))
            for law in self.laws:
                joint = [({**old, **new}, p * q) for old, p in joint for new, q in law(state, choice, period)]
            return joint

        timed = is_own_timed or any(law.timed for law in self.laws)
        return combined if timed else lambda state, choice: combined(state, choice, 0)

    def arguments(
        self, horizon: int | None, parameters: Iterable[str] | None, points: Points | None = None
    ) -> tuple[dict[str, Any], Arrivals]:
        """Call the functions. Return the arguments of `Model`, and the `Arrivals` that hold the moves.

        Any `points`, which are values that the data show, become further states after those of the grid.
        """
        lattice, possible = self.domain.by_period(horizon)
        columns, grids = lattice.columns, self.domain.grids
        if points:
            columns = {name: np.concatenate([own, points.columns[name]]) for name, own in columns.items()}
        if points and points.seen is not None:
            # Nothing leads to an observed point, so none is possible after the last period.
            on_grid = possible
            if on_grid is None:
                on_grid = np.ones((len(points.seen) + 1, len(lattice.cells)), bool)
            possible = np.hstack([on_grid, np.pad(points.seen, ((0, 1), (0, 0)))])
        covariates = self.domain.covariates.names if self.domain.covariates else ()
        rules = Rules(columns, possible, self.choices, parameters, horizon, self.available, covariates)
        features, terminal = rules.payoffs(self.payoff, self.terminal)
        arrivals = InterpolatedArrivals(lattice, grids, columns) if grids else Arrivals(lattice)
        return {
            "transitions": rules.transitions(self.moves(), arrivals),
            "features": features,
            "parameters": rules.parameters,
            "available": rules.available if len(rules.available) > 1 else rules.available[0],
            "horizon": horizon,
            "terminal": terminal,
            "choices": rules.choices,
            "states": columns,
            "possible": possible,
        }, arrivals

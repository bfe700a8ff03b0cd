"""Which law applies in each cell, that is, in each period and state after each choice.

Cells that share a law form a *group*. The variables that are estimated are a state's *own* part, and the
others are its *rest*.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from parddc.data.columns.coding import combine, distinct_values
from parddc.data.keys import TransitionKeys
from parddc.data.moves import ObservedMoves
from parddc.errors import InputError
from parddc.model.label_switching.relabellings import same_moves
from parddc.model.model import Model
from parddc.model.parts.possible import real_by_period, real_cells
from parddc.model.states.continuous import covariates_of, grids_of, observed_points
from parddc.model.transitions.matrices import indicator_matrix
from parddc.support.checks import at, check_keys

_MOST_NAMED = 5  # cells in a message


def covariate_names(model: Model) -> tuple[str, ...]:
    """Return the variables whose values come from the panel, and whose laws are therefore known."""
    covariates = covariates_of(model.states)
    return covariates.names if covariates else ()


def sloped_variables(model: Model) -> list[str]:
    """Return the variables that may take any number, so that a regression needs a slope on them."""
    numbers = [name for name in covariate_names(model) if model.states[name].dtype.kind in "biuf"]
    return [*grids_of(model.states), *numbers]


class Pooling:
    """Pools the cells (period, choice, state) into groups that share a law.

    All periods count as one, unless "period" is in `given`.

    Attributes:
        variables, moving: the variables to estimate, and all that are neither hidden nor covariates.
        own, rest: each state's code for its values of `variables`, and for those of the others.
        after, reset: masks of the choices that the keys of these names list.
        wanted: the mask of the cells that need a law.
        group, n_groups: each cell's group, and their number.
        by_covariates: the covariates in `given`, or None.
    """

    def __init__(self, model: Model, keys: TransitionKeys) -> None:
        self.model = model
        covariates = covariate_names(model)
        self.moving = seen = [name for name in model.states if name not in (model.hidden, *covariates)]
        if model.hidden in (*(keys.variables or ()), *(keys.given or ())):
            raise InputError(f"{model.hidden} is hidden, so no moves can be counted by it. Leave it out.")
        self.variables = list(dict.fromkeys(keys.variables or seen))
        check_keys(dict.fromkeys(self.variables), model.states, "variables")
        if named := [name for name in self.variables or covariates if name in covariates]:
            raise InputError(
                f"{named[0]} is a Covariate, so it has no law to estimate. Name other `variables`."
            )
        given = keys.given
        if given is None:
            given = [*seen, "choice"] if keys.estimate == "frequencies" else []
        allowed = [*model.states, "choice", "period"] if model.horizon else [*model.states, "choice"]
        check_keys(dict.fromkeys(given), allowed, "given")
        self.by_covariates = [name for name in covariates if name in given] or None
        n_periods = (model.horizon or 1) if "period" in given else 1
        codes = {name: distinct_values(values)[0] for name, values in model.states.items()}
        n_states, n_choices = model.n_states, model.n_choices

        # A state's code for the values of the estimated variables, and its code for the rest.
        own = [codes[name] for name in self.variables]
        self.own = own[0] if len(own) == 1 else combine(own, n_states)
        self.rest = combine([code for name, code in codes.items() if name not in self.variables], n_states)
        self.reset = self._choices("reset", keys.reset)
        self.after = after = self._choices("after", keys.after or range(n_choices))
        self.real = real_cells(model.available, model.possible)
        self.wanted = self.real_in(n_periods) & after[:, None]

        choice, state = np.divmod(np.arange(n_choices * n_states), n_states)
        parts = {name: code[state] for name, code in codes.items()} | {"choice": choice}
        # After a reset the variables move as from their first values, so their own do not divide the groups.
        for name in self.variables:
            parts[name] = np.where(self.reset[choice], 0, parts[name])
        group = combine([parts[name] for name in given if name != "period"], len(state))
        # No panel shows a move out of the last period, so that shares the laws of the one before.
        period = np.minimum(np.arange(n_periods), max(n_periods - 2, 0))
        self.group = (period[:, None] * (group.max() + 1) + group).reshape(self.wanted.shape)
        self.n_groups = int(self.group.max()) + 1
        self._check_types_alike()

    def _check_types_alike(self) -> None:
        """Refuse one estimate for all hidden types, if the model states different laws for them."""
        model, types = self.model, self.model.types
        if not types or same_moves(model).all():
            return
        twins = (np.arange(model.n_choices)[:, None] * model.n_states + types.twins[:, 0]).ravel()
        for period, cells in enumerate(self.real_in(len(model.period_transitions))):
            laws, wanted = self.marginal(period, self.own), (cells & self.after[:, None]).ravel()
            if (abs(laws - laws[twins]).sum(axis=1)[wanted & wanted[twins]] > 1e-9).any():
                raise InputError(
                    f"The model moves {', '.join(self.variables)} differently by {types.name}, which is "
                    "hidden, so counting moves cannot estimate those laws. State them, or name other "
                    "`variables`."
                )

    def of(self, moves: ObservedMoves) -> tuple[np.ndarray, ...]:
        """Return the index of the cell that each move starts from."""
        return moves.period % len(self.group), moves.choice, moves.source

    def laws_in_force(self, estimated: np.ndarray) -> np.ndarray:
        """Return the group of each cell of the grid, or -1 unless that group's law is `estimated`."""
        laws = np.where(estimated[self.group] & self.after[:, None], self.group, -1)
        return laws[..., : self.model.n_states - observed_points(self.model.states)]

    def _choices(self, key: str, choices: Iterable[int | str]) -> np.ndarray:
        with at(key):
            return np.isin(np.arange(self.model.n_choices), [self.model.choice_index(c) for c in choices])

    def marginal(self, period: int, codes: np.ndarray) -> sparse.csr_array:
        """Return the model's own chances of each next value of `codes`, by row of choice and state."""
        periods = self.model.period_transitions
        return sparse.vstack(periods[period % len(periods)], format="csr") @ indicator_matrix(codes)

    def real_in(self, periods: int) -> np.ndarray:
        """Return the cells (period, choice, state) that can occur. With 1 for `periods`, in any period."""
        return np.swapaxes(real_by_period(self.real, periods), 1, 2)

    def refuse_unvisited(self, unvisited: np.ndarray, moves: ObservedMoves, keys: TransitionKeys) -> None:
        """Name the cells on whose law the moves are silent, unless the model's own is to be kept there."""
        if keys.unvisited == "model" or not unvisited.any():
            return
        period, choice, state = np.nonzero(unvisited)
        _, first = np.unique(self.group[unvisited], return_index=True)
        named = "; ".join(
            f"{self.model.state_label(state[i])} with choice {self.model.choices[choice[i]]!r}"
            + (f" in period {period[i]}" if len(unvisited) > 1 else "")
            for i in np.sort(first)[:_MOST_NAMED]
        )
        if len(first) > _MOST_NAMED:
            named += f" and {len(first) - _MOST_NAMED:,} more"
        if keys.estimate == "logit":
            remedy = "Name fewer variables in `given`"
            named += ", and its other moves do not determine the logit there"
        else:
            remedy = 'Pool states with `given`, `reset` or increments, smooth them with estimate = "logit"'
        message = (
            f"{moves.table} shows no move out of {named}, so the transitions there cannot be estimated. "
            f'{remedy}, use fewer states, or set unvisited = "model" to keep the model\'s own there.'
        )
        if keys.sample and keys.support != "observed":
            message += ' With unvisited = "prior" they are sampled from their prior.'
        raise InputError(message)

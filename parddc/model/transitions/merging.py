"""Carries over to estimated transitions the change that a keyword makes in the model's function.

The function's own law of an estimated variable may be a mere placeholder, so it must not return by accident.
A row that the keyword leaves alone stays as estimated. In a row that it changes, the estimated variables
whose law it does not touch keep their estimates, and the others move as the function now says.

A row is one period, choice and state. `Entries` are the cells of the transitions that a `TransitionPrior`
fills.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from parddc.errors import InputError
from parddc.model.labels import combination_codes
from parddc.model.limits import check_entries
from parddc.model.transitions.matrices import Matrices, indicator_matrix, runs, unstacked
from parddc.model.transitions.prior import Entries, TransitionPrior, stacked

_ROUNDING = 1e-9  # in the total gap between two rows


class Built(Protocol):
    """The part of a `Model` that rebuilding reads. `Model` itself imports this module."""

    n_states: int
    n_choices: int
    horizon: int | None
    choices: tuple[str, ...]
    states: dict[str, np.ndarray]
    period_transitions: Sequence[Matrices]
    transition_prior: TransitionPrior | None

    @property
    def joint(self) -> "Built": ...

    def arguments(self) -> dict[str, Any]: ...


class Merged(NamedTuple):
    """Arguments of `Model`, and the estimated variables that now follow the function in some rows."""

    transitions: list[Any]
    transition_prior: TransitionPrior | None
    overruled: list[str]


def _differ(first: sparse.csr_array, second: sparse.csr_array) -> np.ndarray:
    """Return a mask of the rows in which two matrices differ."""
    return abs(first - second).sum(axis=1) > _ROUNDING


def _only(rows: np.ndarray, matrix: sparse.csr_array) -> sparse.csr_array:
    """Return the matrix with zeros outside the mask `rows`."""
    return sparse.csr_array(sparse.diags_array(rows.astype(float)) @ matrix)


def _marginal(matrix: sparse.csr_array, codes: np.ndarray) -> sparse.csr_array:
    """Return each row's distribution over the next state's code, in place of the next state."""
    return matrix @ indicator_matrix(codes)


class _Split:
    """Sees each state as a pair: the values of the `kept` variables, and the values of the rest."""

    def __init__(self, model: Built, kept: list[str]) -> None:
        self.kept = combination_codes(model.states, kept)
        self.rest = combination_codes(model.states, [name for name in model.states if name not in kept])
        self._numbers = sparse.csr_array((np.arange(1, model.n_states + 1), (self.kept, self.rest)))

    def state(self, kept: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """Return the states with these values, or -1 where there is none."""
        return self._numbers[kept, rest] - 1 if len(kept) else kept

    def product(self, first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
        """Move the kept variables as in `first`, and the rest as in `second`. Moves to no state are lost."""
        own, others = _marginal(first, self.kept).tocoo(), _marginal(second, self.rest)
        check_entries(int(np.diff(others.indptr)[own.row].sum()))
        pairs = others[own.row].tocoo()
        target = self.state(own.col[pairs.row], pairs.col)
        real = target >= 0
        chances = own.data[pairs.row] * pairs.data
        return sparse.csr_array((chances[real], (own.row[pairs.row][real], target[real])), shape=first.shape)

    def moved(self, entries: Entries, changed: np.ndarray, rows: sparse.csr_array) -> Entries:
        """Return a prior's entries after the rest of the variables take a new law in the `changed` rows.

        There each entry becomes one for each next value of the rest, weighted by its chance under the
        transitions `rows`. The kept variables go where they went. Entries that lead to no state are dropped.
        """
        rest, is_changed = _marginal(rows, self.rest), changed[entries.row]
        sizes = np.where(is_changed, np.diff(rest.indptr)[entries.row], 1)
        check_entries(int(sizes.sum()))
        entry, stored = runs(rest.indptr[entries.row], sizes)
        entries, is_changed = entries.take(entry), is_changed[entry]
        stored = stored[is_changed]
        entries.target[is_changed] = self.state(self.kept[entries.target[is_changed]], rest.indices[stored])
        entries.share[is_changed] *= rest.data[stored]
        entries.mean[is_changed] *= rest.data[stored]
        return entries.take(entries.target >= 0)


def _prior_of(
    prior: TransitionPrior, entries: Entries, rows: sparse.csr_array, shape: tuple[int, int, int]
) -> TransitionPrior | None:
    """Return a prior that keeps only the rows in which `entries`, at their mean, give the transitions `rows`.

    It is None if there is no such row. `shape` is (periods or 1, choices, states).
    """
    at_mean = sparse.csr_array((entries.mean, (entries.row, entries.target)), shape=rows.shape)
    entries = entries.take(~_differ(at_mean, rows)[entries.row])
    return TransitionPrior.of(prior.concentration, prior.groups, entries, shape)


def prior_where_unchanged(model: Built, changed: Built) -> TransitionPrior | None:
    """Return the prior of `model` for those rows of transitions that `changed` has too, if there are any."""
    if (prior := model.transition_prior) is None:
        return None
    shape = (len(changed.period_transitions), model.n_choices, model.n_states)
    return _prior_of(prior, prior.entries(shape), stacked(changed.period_transitions), shape)


def prior_rescaled(model: Built, periods: Sequence[Sequence[Any]]) -> TransitionPrior | None:
    """Return the prior of `model`, adapted to the transitions `periods`.

    Those may differ from the model's own only in the laws that are not sampled, so only the entries' known
    shares change.
    """
    if (prior := model.transition_prior) is None:
        return None
    shape = (len(periods), model.n_choices, model.n_states)
    entries = prior.entries(shape)
    old, new = (stacked(each)[entries.row, entries.target] for each in (model.period_transitions, periods))
    entries = entries._replace(share=entries.share * new / old)
    return TransitionPrior.of(prior.concentration, prior.groups, entries, shape)


def merged_transitions(model: Built, before: Built, after: Built) -> Merged:
    """Return the transitions of `model`, changed as those of `before` change into those of `after`.

    `model` has the estimated transitions. `before` and `after` are what its function gives at the old and at
    the new keywords.
    """
    periods = max(len(each.period_transitions) for each in (model, before, after))
    current, old, new = (stacked(each.period_transitions, periods) for each in (model, before, after))
    in_current, in_old, in_new = (rows.sum(axis=1) > 0 for rows in (current, old, new))
    changed = _differ(old, new)  # the rows that the keyword changes
    both = changed & _differ(old, current) & in_new  # those that were also estimated, and stay open
    opened = changed & ~in_old

    def moving_otherwise(other: sparse.csr_array, rows: np.ndarray) -> list[str]:
        """Return the variables whose marginal law in `other` is not that of `old`, in any of these rows."""
        names = []
        for name in model.states:
            codes = combination_codes(model.states, [name])
            if _differ(_marginal(old, codes), _marginal(other, codes))[rows].any():
                names.append(name)
        return names

    estimated = moving_otherwise(current, in_old & in_current)
    touched = moving_otherwise(new, both)
    kept = [name for name in estimated if name not in touched]
    result = _only(~changed, current) + _only(changed, new)
    prior = None
    if kept and both.any():
        split, stated = _Split(model, kept), _only(both, new)
        joined = split.product(_only(both, current), stated)
        # Joining is right only if, in the function's new rows, the kept variables move independently of the
        # rest, and if it loses no chance to combinations that are no state.
        are_dependent = _differ(split.product(_only(both, old), stated), stated).any()
        if are_dependent or (np.abs(joined.sum(axis=1) - both) > _ROUNDING).any():
            raise InputError(
                f"the estimated moves of {', '.join(kept)} cannot be combined with the new moves of the "
                "other variables, which are not independent of them. "
                "Give the counterfactual's transitions as arrays."
            )
        result = _only(~both, result) + joined
        if unknown := model.transition_prior:
            shape = (periods, model.n_choices, model.n_states)
            prior = _prior_of(unknown, split.moved(unknown.entries(shape), changed, result), result, shape)

    overruled = [name for name in estimated if name in touched or opened.any()]
    return Merged(unstacked(result, model.n_choices), prior, overruled)

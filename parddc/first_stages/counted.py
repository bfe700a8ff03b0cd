"""Laws that are estimated by counting moves: the frequencies of next values, or of increments.

A cell is a period, a choice and a state, and `cells` is their `Pooling` into groups that share a law.
`cells.own` has each state's code for the values of the estimated variables.
"""

import logging
from functools import partial
from typing import NamedTuple

import numpy as np

from parddc.data.first_stage import by_unit, units_of
from parddc.data.keys import TransitionKeys
from parddc.data.moves import ObservedMoves
from parddc.data.observed import amount
from parddc.data.panel import Panel
from parddc.errors import InputError
from parddc.first_stages.continuous_laws import counted_law, with_discrete_law
from parddc.first_stages.drivers import check_default_pooling
from parddc.first_stages.pooling import Pooling
from parddc.first_stages.records import CountedLaws
from parddc.model.limits import check_entries
from parddc.model.model import Model
from parddc.support.words import listed

log = logging.getLogger("parddc")


class Laws(NamedTuple):
    """The counts behind some laws. Group g has the outcomes `offsets[g]` to `offsets[g + 1]`.

    An outcome adds its `step` to a cell's `origin`, which gives the code of the variables' next values.
    """

    offsets: np.ndarray
    counts: np.ndarray
    step: np.ndarray  # by outcome
    origin: np.ndarray  # (choices, states)
    outcome: np.ndarray  # of each observed move, or -1 if it is not counted
    notes: list[str]


def _stated_support(cells: Pooling, width: int) -> np.ndarray:
    """Return group * width + value for each next value that the model allows in some cell of a group."""
    periods, allowed = max(len(cells.model.period_transitions), len(cells.group)), []
    for period, real in enumerate(cells.real_in(periods) & cells.after[:, None]):
        row, value = cells.marginal(period, cells.own).nonzero()
        group = cells.group[period % len(cells.group)].ravel()
        allowed.append(np.unique((group[row] * width + value)[real.ravel()[row]]))
    return np.unique(np.concatenate(allowed))


def _frequency_laws(cells: Pooling, moves: ObservedMoves, keys: TransitionKeys) -> Laws:
    """Count the moves by their next values of the estimated variables.

    An outcome is a group and a next value, coded as group * width + value. The support is the outcomes that
    get a probability: those seen or, if the laws are sampled, those that the key `support` names.
    """
    width = int(cells.own.max()) + 1
    counted = cells.wanted[cells.of(moves)]
    seen = cells.group[cells.of(moves)] * width + cells.own[moves.target]
    if not keys.sample or keys.support == "observed":
        support = np.unique(seen[counted])
    elif keys.support == "all":
        groups = np.unique(cells.group[cells.wanted])
        check_entries(len(groups) * width)
        support = (groups[:, None] * width + np.arange(width)).ravel()
    else:
        support = _stated_support(cells, width)
        outside = counted & ~np.isin(seen, support)
        moves.refuse(
            cells.model,
            outside,
            "which the model's transitions, and so the Dirichlet prior, rule out unless "
            'support = "all" or "observed"',
        )
        counted &= ~outside
    outcome = np.where(counted, np.searchsorted(support, seen), -1)
    counts = np.bincount(outcome[counted], moves.weight[counted], len(support))
    offsets = np.searchsorted(support, np.arange(cells.n_groups + 1) * width)
    return Laws(offsets, counts, support % width, np.zeros(cells.group.shape[1:], int), outcome, [])


def _increment_laws(cells: Pooling, moves: ObservedMoves, keys: TransitionKeys) -> Laws:
    """Count the moves by their steps along the values of one variable, which stops at its first and last.

    Near either end several steps arrive at the same value, so a move from there does not show its step.
    Those moves are left out by where they start, never by where they end, which leaves no bias.
    """
    if len(cells.variables) > 1:
        raise InputError(
            f"Increments are those of one state variable. Name one of {', '.join(cells.variables)}, as in "
            f'variables = ["{cells.variables[0]}"].'
        )
    last = int(cells.own.max())
    origins = np.where(cells.reset[:, None], 0, cells.own)
    counted = cells.wanted[cells.of(moves)]
    origin, end = origins[moves.choice, moves.source], cells.own[moves.target]
    step = end - origin
    steps = np.unique(keys.steps) if keys.steps else np.arange(step[counted].max(initial=0) + 1)
    # A move that stops at an end may be a listed step that was cut short.
    stopped = ((end == last) & (step <= steps[-1])) | ((end == 0) & (step >= steps[0]))
    impossible = counted & ~(np.isin(step, steps) | stopped)
    reason = f"which is none of the steps {keys.steps}"
    if not keys.steps:
        reason = "but increments are not negative unless `steps` lists them or `reset` names the choice"
    moves.refuse(cells.model, impossible, reason)

    clear = np.ones(len(step), dtype=bool)
    if len(steps) > 1:
        clear = (origin + steps[-1] <= last) & (origin + steps[0] >= 0)
    used = counted & ~impossible & clear
    if not used.any():
        raise InputError(
            f"{moves.table} has no move that shows its step: steps from {steps[0]} to {steps[-1]} may be cut "
            f'short by the ends of {cells.variables[0]} in every one. Use estimate = "frequencies".'
        )
    check_entries(cells.n_groups * len(steps))
    outcome = cells.group[cells.of(moves)] * len(steps) + np.searchsorted(steps, step) * (len(steps) > 1)
    counts = np.bincount(outcome[used], moves.weight[used], cells.n_groups * len(steps))

    totals = counts.reshape(-1, len(steps)).sum(axis=0)
    shown = ", ".join(f"{size:+d}: {amount(n)}" for size, n in zip(steps[:12], totals, strict=False))
    notes = [f"steps of {cells.variables[0]} were {shown}{', ...' * (len(steps) > 12)}"]
    if hidden := moves.weight[counted & ~impossible & ~clear].sum():
        notes.append(f"left out {amount(hidden)} moves that start too near an end to show their step")
    if impossible.any():
        notes.append(f"left out {amount(moves.weight[impossible].sum())} impossible moves")
    return Laws(
        np.arange(cells.n_groups + 1) * len(steps),
        counts,
        np.tile(steps, cells.n_groups),
        origins,
        np.where(used, outcome, -1),
        notes,
    )


def _first_stage(
    cells: Pooling, laws: Laws, moves: ObservedMoves, panel: Panel, keys: TransitionKeys, usable: np.ndarray
) -> CountedLaws:
    """Return the record that robust intervals need of the laws in the mask `usable`.

    An outcome's *mass* is its count of moves, plus the prior's if transitions are sampled. An observed move
    adds 1 / sqrt(mass) to its unit's score for its outcome, and 1 / (its law's mass) to the unit's share of
    that law. A law with one outcome is known, and so never sampled.
    """
    sizes, mass = np.diff(laws.offsets), laws.counts + keys.sample * keys.concentration
    law_of = np.repeat(np.arange(cells.n_groups), sizes)
    in_force = cells.laws_in_force(usable)
    grid = slice(in_force.shape[-1])
    counted = laws.outcome >= 0
    # For each observed move: its law, the mass of its outcome, and that of its whole law
    law, own_mass, total = np.full(len(counted), -1), np.ones(len(counted)), np.ones(len(counted))
    law[counted] = law_of[laws.outcome[counted]]
    own_mass[counted] = mass[laws.outcome[counted]]
    total[counted] = np.bincount(law_of, mass)[law[counted]]
    unknown = keys.sample & usable & (sizes > 1) & np.isin(np.arange(len(sizes)), cells.group[cells.wanted])
    return CountedLaws(
        variables=cells.variables,
        law=in_force,
        value=cells.own[grid],
        law_of=law_of,
        scores=by_unit(moves.by_unit, laws.outcome, own_mass**-0.5, len(mass)),
        shares=by_unit(moves.by_unit, law, 1 / total, cells.n_groups),
        **units_of(panel),
        by_covariates=cells.by_covariates,
        mass=mass,
        step=laws.step,
        origin=laws.origin[:, grid],
        sampled=np.flatnonzero(unknown[law_of]),
    )


def by_counting(
    model: Model, moves: ObservedMoves, panel: Panel, keys: TransitionKeys
) -> tuple[Model, list[CountedLaws]]:
    """Return the model with counted laws, at their mean if they are to be sampled, and their record."""
    cells = Pooling(model, keys)
    count_moves = _increment_laws if keys.estimate == "increments" else _frequency_laws
    laws = count_moves(cells, moves, keys)
    sizes = np.diff(laws.offsets)
    visited = np.bincount(np.repeat(np.arange(len(sizes)), sizes), laws.counts, len(sizes)) > 0
    usable = sizes > 0 if keys.unvisited == "prior" else visited
    if keys.sample and keys.support == "model":
        usable = usable | (sizes == 1)  # the model leaves nothing to estimate
    unvisited = cells.wanted & ~usable[cells.group]
    cells.refuse_unvisited(unvisited, moves, keys)
    if keys.given is None:
        check_default_pooling(cells, keys.estimate)

    stage = _first_stage(cells, laws, moves, panel, keys, usable)
    model = with_discrete_law(cells, stage, partial(counted_law, cells, stage))

    what = f"the law of {listed(keys.variables)}" if keys.variables else "the transitions"
    notes = [f"Estimated {what} by {keys.estimate} from {amount(laws.counts.sum())} moves", *laws.notes]
    if len(cells.group) > 1:
        notes.append("the last period, which no move leaves, has the laws of the one before")
    if unvisited.any():
        notes.append(f"kept the model's own for {unvisited.sum():,} pairs of state and choice without a move")
    if len(stage.sampled):
        notes.append(f"{len(stage.sampled):,} probabilities are sampled under a Dirichlet prior")
    log.info("%s.", "; ".join(notes))
    return model, [stage]

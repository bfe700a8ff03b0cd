"""Writes a policy that begins later or ends as one ordinary model.

Agents know the whole schedule at once, so their state includes the time since it was announced. That clock
counts up to the last date at which anything changes, and then stops. Each of its readings is a *phase*, with
a copy of every state. Where all units begin in period 0 of a finite horizon, the period itself is the clock,
and no state is copied.

Throughout, `inside` is the model or the array that holds while the policy does, and `outside` is the
baseline's.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from parddc.errors import InputError
from parddc.linear.matrices.redrawn_matrix import RedrawnMatrix
from parddc.model.limits import check_entries, check_size
from parddc.model.states.continuous import ContinuousStates, covariates_of, fresh_of
from parddc.model.symbolic.expressions import Expression, apply
from parddc.model.symbolic.tape import Tape
from parddc.model.transitions.matrices import ExpressionMatrix, matrix_of
from parddc.model.transitions.prior import Entries, TransitionPrior
from parddc.outcomes.environments.arrays import Arrays, are_same, entries_of, in_one_format
from parddc.support.checks import at
from parddc.support.memory import require

_BYTES_PER_ENTRY = 60  # a chance, a row and a column, in parts and joined, and then the matrix itself
_MEMORY_REMEDY = "Make after and lasts smaller, or use fewer states"


@dataclass(frozen=True, eq=False)
class Clock:
    """Maps the user's states to those of a solved model, which has a copy of them for each phase.

    The user's model has `size` states on its grid, and then observed `points`. The solved model has the
    grid's states of each phase in turn, and then the points, which are in phase 0. `during` says in which
    phases the policy holds. If the clock goes `by_period`, phases are periods and nothing is copied.
    """

    size: int
    points: int
    during: np.ndarray
    by_period: bool = False

    @classmethod
    def stopped(cls, size: int, points: int) -> Self:
        """Return the clock of a model that never changes."""
        return cls(size, points, np.ones(1, bool))

    @classmethod
    def of(
        cls, size: int, points: int, after: int, lasts: int | None, horizon: int | None, by_period: bool
    ) -> Self:
        """Return the clock of a policy. What follows a finite horizon's last period is a phase too."""
        last = after + (lasts or 0)
        if horizon is not None:
            last = horizon if by_period else min(last, horizon)
        phases = np.arange(last + 1)
        end = after + lasts if lasts else np.inf
        return cls(size, points, (phases >= after) & (phases < end), by_period)

    @property
    def copies(self) -> int:
        """The number of times that the solved model has each of the grid's states."""
        return 1 if self.by_period else len(self.during)

    @cached_property
    def origin(self) -> np.ndarray:
        """For each state of the solved model, the one that it is a copy of."""
        return np.r_[np.tile(np.arange(self.size), self.copies), self.size + np.arange(self.points)]

    @cached_property
    def phase(self) -> np.ndarray:
        """For each state of the solved model, the number of its copy."""
        return np.r_[np.repeat(np.arange(self.copies), self.size), np.zeros(self.points, int)]

    def place(self, states: np.ndarray, phases: np.ndarray | int = 0) -> np.ndarray:
        """Return the solved model's numbers of some states, `phases` periods after the announcement."""
        # The observed points lie after the last copy of the grid, whatever the phase.
        copies = np.where(states < self.size, np.minimum(phases, self.copies - 1), self.copies - 1)
        return states + copies * self.size

    def joined(self, outside: np.ndarray, inside: np.ndarray, trailing_axes: int) -> np.ndarray:
        """Return an array of the solved model, from those that hold outside and inside the policy.

        Their axes end with the periods (perhaps one), the states, and then `trailing_axes` others.
        """
        holds = self.during[:-1, None] if self.by_period else self.during[self.phase][None]
        outside, inside = (each.take(self.origin, axis=-1 - trailing_axes) for each in (outside, inside))
        return np.where(holds.reshape(*holds.shape, *[1] * trailing_axes), inside, outside)


def _rewritten(array: np.ndarray, changes: Mapping[str, tuple[float, float]]) -> np.ndarray:
    """Return the array with factor * parameter + shift in place of each parameter that `changes` name."""
    if array.dtype != object or not changes:
        return array
    tape, node_of = Tape.of(entry for entry in array.flat if isinstance(entry, Expression))
    nodes = list(tape.expressions[: tape.first_step])
    for node, parameter in enumerate(tape.parameters):
        factor, shift = changes.get(parameter.name, (1.0, 0.0))
        nodes[node] = factor * parameter + shift
    for operation, left, right in tape.steps.tolist():
        nodes.append(apply(operation, nodes[left], nodes[right]))
    return np.frompyfunc(lambda x: nodes[node_of[x]] if isinstance(x, Expression) else x, 1, 1)(array)


def _in_terms_of(
    arrays: Arrays, names: tuple[str, ...], changes: Mapping[str, tuple[float, float]]
) -> Arrays:
    """Restate a model in the parameters `names`, which keep one value in all phases. The last equals one.

    `changes` has a factor and a shift by name: the model's own parameter is factor * value + shift. The
    factor goes into that parameter's feature, and the shift, times the feature, into the last parameter's.
    """

    def restated(features: np.ndarray) -> np.ndarray:
        found = np.zeros((*features.shape[:-1], len(names)), features.dtype)
        for index, name in enumerate(arrays.parameters):
            factor, shift = changes.get(name, (1.0, 0.0))
            if factor:
                found[..., names.index(name)] = factor * features[..., index]
            if shift:
                found[..., -1] += shift * features[..., index]
        return _rewritten(found, changes)

    def restated_matrix(matrix: Any) -> Any:
        if not isinstance(matrix, ExpressionMatrix):
            return matrix
        return replace(matrix, expressions=_rewritten(matrix.expressions, changes))

    terminal = arrays.terminal
    return replace(
        arrays,
        parameters=names,
        features=restated(arrays.features),
        terminal=restated(terminal) if terminal is not None and terminal.ndim == 2 else terminal,
        transitions=[list(map(restated_matrix, matrices)) for matrices in arrays.transitions],
    )


def _terminal(clock: Clock, outside: np.ndarray | None, inside: np.ndarray | None) -> np.ndarray | None:
    """Return the terminal values, which are the policy's if it still holds after the last period."""
    if outside is None and inside is None:
        return None
    like: Any = outside if inside is None else inside
    outside, inside = (np.zeros(np.shape(like)) if each is None else each for each in (outside, inside))
    if outside.ndim != inside.ndim:
        raise InputError("it turns terminal numbers into features, or the reverse. Give both in one form.")
    if clock.by_period:
        return inside if clock.during[-1] else outside
    return clock.joined(outside[None], inside[None], outside.ndim - 1)[0]


def _copied_product(clock: Clock, outside: RedrawnMatrix, inside: RedrawnMatrix) -> RedrawnMatrix | None:
    """Return `_copied_matrix` as a product, or None if the policy changes how covariates are redrawn.

    Only the left factor, of the variables that persist, needs a copy for each phase.
    """
    chances = outside.inner.toarray()[0]
    if not np.array_equal(chances, inside.inner.toarray()[0]):
        return None
    phases = np.arange(clock.copies)
    # The clock's own transitions: each phase leads to the next, and the last to itself.
    ticks = phases, np.minimum(phases + 1, clock.copies - 1)
    shape = clock.copies, clock.copies
    ticks_outside = sparse.csr_array((1.0 * ~clock.during, ticks), shape)
    ticks_inside = sparse.csr_array((1.0 * clock.during, ticks), shape)
    left = sparse.kron(ticks_outside, outside.left, "csr") + sparse.kron(ticks_inside, inside.left, "csr")
    return RedrawnMatrix.of(sparse.csr_array(left), chances, len(clock.origin))


def _copied_matrix(clock: Clock, outside: Any, inside: Any) -> Any:
    """Return one choice's matrix over all copies of the states, which leads from each phase to the next."""
    if isinstance(outside, RedrawnMatrix) and isinstance(inside, RedrawnMatrix) and not clock.points:
        product = _copied_product(clock, outside, inside)
        if product is not None:
            return product
    entries_if = {False: entries_of(outside), True: entries_of(inside)}  # by whether the policy holds
    count = sum(len(entries_if[holds][0]) for holds in clock.during.tolist())
    with at("with its clock"):
        check_entries(count)
    purpose = f"A copy of the transitions for each of {clock.copies:,} periods"
    require(_BYTES_PER_ENTRY * count, purpose, _MEMORY_REMEDY)
    parts = []
    for phase, holds in enumerate(clock.during.tolist()):
        chances, rows, columns = entries_if[holds]
        kept = slice(None) if phase == 0 else rows < clock.size  # observed points are in phase 0 alone
        parts.append((chances[kept], clock.place(rows[kept], phase), clock.place(columns[kept], phase + 1)))
    chances, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return matrix_of(chances, rows, columns, (len(clock.origin),) * 2)


def _prior(clock: Clock, outside: Arrays, inside: Arrays, periods: int) -> TransitionPrior | None:
    """Return the prior of the solved model's unknown transitions, or None if it has none.

    Each phase takes the entries of the prior that holds in it, and all share one set of probabilities.
    `periods` counts the solved model's periods of matrices.
    """
    if (prior := outside.transition_prior) is None:
        return None
    shape, parts = (periods, len(outside.choices), clock.size), []
    entries_if = {  # by whether the policy holds
        False: prior.entries(shape),
        True: inside.transition_prior.entries(shape) if inside.transition_prior else None,
    }
    for phase, holds in enumerate(clock.during.tolist()):
        if (entries := entries_if[holds]) is None:
            continue
        # Rows are numbered by period, then choice, then state.
        matrix, source = np.divmod(entries.row, clock.size)
        if clock.by_period:
            parts.append(entries.take(matrix // shape[1] == phase))
        else:
            row = matrix * len(clock.origin) + clock.place(source, phase)
            parts.append(entries._replace(row=row, target=clock.place(entries.target, phase + 1)))
    if not parts:
        return None
    joined = Entries(*map(np.concatenate, zip(*parts, strict=True)))
    return TransitionPrior.of(prior.concentration, prior.groups, joined, (*shape[:2], len(clock.origin)))


def _pairs(outside: Arrays, inside: Arrays, periods: int) -> list[list[tuple[Any, Any]]]:
    """Return the two models' matrices side by side, by period and choice."""
    return [
        list(zip(outside.transitions_in(t), inside.transitions_in(t), strict=True)) for t in range(periods)
    ]


def _transitions(clock: Clock, outside: Arrays, inside: Arrays) -> dict[str, Any]:
    """Return the solved model's transitions and their prior, as fields of `Arrays`.

    The result is empty if no state is copied and the policy changes no transition.
    """
    pairs = _pairs(outside, inside, max(len(outside.transitions), len(inside.transitions)))
    if not clock.by_period:
        matrices = [[_copied_matrix(clock, *pair) for pair in period] for period in pairs]
    elif all(are_same(*pair) for period in pairs for pair in period):
        return {}
    else:
        during = clock.during[:-1].tolist()
        pairs = _pairs(outside, inside, len(during))
        matrices = [[pair[holds] for pair in period] for period, holds in zip(pairs, during, strict=True)]
    return {
        "transitions": in_one_format(matrices),
        "transition_prior": _prior(clock, outside, inside, len(matrices)),
    }


def _unused_name(name: str, taken: Any) -> str:
    """Append underscores to a name until it is not among those `taken`."""
    while name in taken:
        name += "_"
    return name


def scheduled(
    clock: Clock, outside: Arrays, inside: Arrays, changes: Mapping[str, tuple[float, float]]
) -> Arrays:
    """Return the model that is `inside` while the policy holds, and otherwise `outside`.

    Its parameters are those of `outside`, and a last one that equals one. `changes` has the factor and the
    shift that the policy applies to each parameter of `inside` that it alters.
    """
    with at("with its clock"):
        check_size(len(clock.origin), len(outside.choices), len(outside.parameters) + 1, outside.horizon)
    names = (*outside.parameters, _unused_name("while_it_holds", (*outside.parameters, *inside.parameters)))
    outside, inside = _in_terms_of(outside, names, {}), _in_terms_of(inside, names, changes)
    states = outside.states
    if not clock.by_period:
        # A point may repeat a state of the grid. Its clock reads -1, to tell the two apart.
        readings = np.where(clock.origin < clock.size, clock.phase, -1)
        # A variable called "state" must number the states, which its copies do not.
        renamed = {"state": _unused_name("original state", states)}
        states = {renamed.get(name, name): values[clock.origin] for name, values in states.items()}
        states[_unused_name("clock", states)] = readings
        if fresh_of(outside.states) and not clock.points:  # which lets the transitions stay products
            states = ContinuousStates(states, {}, covariates=covariates_of(outside.states))
    return replace(
        outside,
        **_transitions(clock, outside, inside),
        features=clock.joined(outside.features, inside.features, 2),
        available=clock.joined(outside.available, inside.available, 1),
        terminal=_terminal(clock, outside.terminal, inside.terminal),
        possible=None if outside.possible is None else outside.possible[:, clock.origin],
        states=states,
    )

"""Computes the expectation of a function of state and choice, as a distribution of states moves forward.

Every share, mean, count and probability over a number of periods is read from this one pass. Its inputs are
plain arrays: where units begin, a policy, a table of values, and a law of motion.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from parddc.jit.cache import kernel
from parddc.linear.matrices.equal_rows import equal_rows


def distinct_rows(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the first of each set of rows that are equal up to rounding, and the set of each row."""
    return equal_rows(matrix @ np.random.default_rng(0).uniform(-1, 1, (matrix.shape[1], 2)))


def _for_kernel(array: Any, dtype: Any) -> np.ndarray:
    """Return a contiguous, writable array, so that the kernel is compiled for one signature only."""
    return np.require(array, dtype, ["C", "W"])


class Law(NamedTuple):
    """Holds a law of motion as sparse rows. Cells that lead to the same distribution share one row."""

    rows: np.ndarray  # (1 or periods, states, choices): the row of each cell
    offsets: np.ndarray  # where the entries of each row begin
    targets: np.ndarray
    chances: np.ndarray
    slots: np.ndarray  # which of a draw's probabilities an entry is, or -1 if `chances` has it

    @classmethod
    def of_rows(cls, rows: np.ndarray, offsets: Any, targets: Any, chances: Any, slots: Any) -> Self:
        """Return the law with these arrays, where `rows` is (1 or periods, choices, states)."""
        # Unsigned indices spare the kernel numba's check for negative ones.
        return cls(
            rows=_for_kernel(rows.swapaxes(1, 2), np.uint32),
            offsets=_for_kernel(offsets, np.uint64),
            targets=_for_kernel(targets, np.uint32),
            chances=_for_kernel(chances, float),
            slots=_for_kernel(slots, np.int32),
        )

    @classmethod
    def of_entries(cls, entries: tuple[np.ndarray, ...], states: int, choices: int) -> Self:
        """Return the law of sparse rows, by period, choice and state, and store equal rows once.

        `entries` are their offsets, targets, chances and slots, as in the fields of this class.
        """
        offsets, targets, chances, slots = entries
        # With random values for the unknown probabilities, only rows that are always equal look equal.
        arbitrary = np.random.default_rng(0).uniform(1, 2, slots.max(initial=0) + 1)
        parts = np.where(slots < 0, chances, arbitrary[slots]), targets, offsets
        distinct, rows = distinct_rows(sparse.csr_array(parts, (len(offsets) - 1, states)))
        lengths = np.diff(offsets)[distinct]
        starts = np.r_[0, np.cumsum(lengths)]
        kept = np.arange(starts[-1]) + np.repeat(offsets[distinct] - starts[:-1], lengths)
        return cls.of_rows(
            rows.reshape(-1, choices, states), starts, targets[kept], chances[kept], slots[kept]
        )

    def with_equal_chances(self) -> Self:
        """Return a known law with the same possible moves, for asking what can follow what."""
        lengths = np.diff(self.offsets).astype(int)
        possible = (self.slots >= 0) | (self.chances > 0)
        return self._replace(
            chances=possible / np.repeat(lengths, lengths), slots=np.full_like(self.slots, -1)
        )


# For a pass of one period, in which nothing moves.
NO_MOVES = Law.of_rows(np.empty((0, 0, 0)), [0], [], [], [])


class PassSettings(NamedTuple):
    """Says where a pass begins and what it records. A step is an elapsed period, or the model's period."""

    periods: np.ndarray  # in which each entry of the start begins
    states: np.ndarray  # and where
    steps: np.ndarray  # those to record, ascending
    within: np.ndarray  # (states,) whether a state's choices and units are counted
    until: np.ndarray  # (states,) units that enter these states are dropped
    elapsed: bool = True  # whether steps count from each unit's own start
    cumulative: bool = False  # whether a record sums all steps up to its own
    discount: float = 1.0  # of each step against the one before
    horizon: float = math.inf


class Flows(NamedTuple):
    """Holds the results of a pass, with a row for each draw."""

    sums: np.ndarray  # (n, recorded step): the expected value
    masses: np.ndarray  # (n, recorded step): the share of units that were counted
    left: np.ndarray  # (n, states or 0): where the units are after the last step


def forward(
    law: Law,
    plan: PassSettings,
    masses: np.ndarray,
    policy: np.ndarray,
    values: np.ndarray,
    probabilities: np.ndarray,
    keep_left: bool = False,
) -> Flows:
    """Carry the start's `masses` (1 or n, entry) forward under `policy` (n, 1 or periods, states, choices).

    `values` is (1 or n, 1 or periods, states, choices), and `probabilities` (n, slots) fills in the law. With
    `keep_left`, the units move once more after the last step, and the result says where they then are.
    """
    n, size, n_rows = len(policy), len(plan.within), len(law.offsets) - 1
    order = np.argsort(plan.periods, kind="stable")
    periods, states = (np.require(each[order], np.int64) for each in (plan.periods, plan.states))
    # Units that begin together are a cohort. Where steps are the model's periods, one pass serves all.
    if plan.elapsed:
        later = np.flatnonzero(periods[1:] > periods[:-1]) + 1
        cohorts = np.concatenate([[0], later, [len(order)]])
        origins = periods[cohorts[:-1]]
    else:
        cohorts = np.array([0, len(order)])
        origins = np.zeros(1, np.int64)
    flows = Flows(
        sums=np.zeros((n, len(plan.steps))),
        masses=np.zeros((n, len(plan.steps))),
        left=np.zeros((n, size if keep_left else 0)),
    )
    numbers = (masses.take(order, axis=1), policy, values, probabilities)
    carry_forward(
        *(_for_kernel(array, float) for array in numbers),
        *law,
        cohorts.astype(np.int64),
        origins,
        periods,
        states,
        np.require(plan.steps, np.int64),
        *(_for_kernel(mask, bool) for mask in (plan.within, plan.until)),
        np.array([plan.cumulative, plan.discount, plan.horizon], float),
        np.zeros(size),
        np.zeros(size, bool),
        np.empty(size, np.uint32),
        np.zeros(n_rows),
        np.zeros(n_rows, bool),
        np.empty(n_rows, np.uint32),
        *flows,
    )
    return flows


@kernel
def carry_forward(
    start: np.ndarray,
    policy: np.ndarray,
    values: np.ndarray,
    probabilities: np.ndarray,
    rows: np.ndarray,
    offsets: np.ndarray,
    targets: np.ndarray,
    chances: np.ndarray,
    slots: np.ndarray,
    cohorts: np.ndarray,  # where each cohort's entries of the start begin
    origins: np.ndarray,  # the period of each cohort's step 0
    periods: np.ndarray,
    states: np.ndarray,
    steps: np.ndarray,
    within: np.ndarray,
    until: np.ndarray,
    settings: np.ndarray,  # cumulative, discount and horizon
    mass: np.ndarray,  # scratch: by state, with a mask and a list of those that have any
    is_occupied: np.ndarray,
    occupied: np.ndarray,
    flow: np.ndarray,  # scratch: the same by row of the law
    is_taken: np.ndarray,
    taken: np.ndarray,
    sums: np.ndarray,
    masses: np.ndarray,
    left: np.ndarray,
) -> None:
    """Record sum over x and d of m_t(x) p_t(d | x) v_t(x, d), where m_t+1 = sum of m_t p_t G_t(. | x, d).

    Here m_t is the mass on each state in period t, p the `policy`, v the `values`, and G the law of motion.
    The results are added to `sums`, `masses` and `left`, which are the fields of `Flows`. Only the states
    that hold any mass are visited, so the others' probabilities may be unknown.
    """
    cumulative, discount, horizon = settings[0] > 0, settings[1], settings[2]
    for i in range(len(policy)):
        own_start, own_values = start[min(i, len(start) - 1)], values[min(i, len(values) - 1)]
        for cohort in range(len(origins)):
            entry, n_occupied, column = cohorts[cohort], 0, 0
            total, counted, weight = 0.0, 0.0, 1.0
            for step in range(steps[-1] + 1):
                t = origins[cohort] + step
                # Add the units that begin in this period.
                while entry < cohorts[cohort + 1] and periods[entry] == t:
                    x = np.uint32(states[entry])
                    mass[x] += own_start[entry]
                    if not is_occupied[x]:
                        is_occupied[x], occupied[n_occupied] = True, x
                        n_occupied += 1
                    entry += 1
                if not cumulative:
                    total, counted = 0.0, 0.0
                ccp, table = policy[i, min(t, policy.shape[1] - 1)], own_values[min(t, len(own_values) - 1)]
                is_read = cumulative or step == steps[column]
                moves = t + 1 < horizon and (step < steps[-1] or left.shape[1] > 0)
                # Count each occupied state, and send its mass to the rows of its choices.
                n_taken = 0
                for k in range(n_occupied):
                    x = occupied[k]
                    here, mass[x], is_occupied[x] = mass[x], 0.0, False
                    if here == 0:
                        continue
                    if is_read and within[x]:
                        mean = 0.0
                        for d in range(ccp.shape[1]):
                            mean += ccp[x, d] * table[x, d]
                        total += weight * here * mean
                        counted += weight * here
                    for d in range(ccp.shape[1] if moves else 0):
                        row = rows[min(t, len(rows) - 1), x, d]
                        flow[row] += here * ccp[x, d]
                        if not is_taken[row]:
                            is_taken[row], taken[n_taken] = True, row
                            n_taken += 1
                # Spread each row's mass over the next states.
                n_occupied = 0
                for k in range(n_taken):
                    row = taken[k]
                    here, flow[row], is_taken[row] = flow[row], 0.0, False
                    for e in range(offsets[row], offsets[row + 1]):
                        y = targets[e]
                        if not until[y]:
                            mass[y] += here * (chances[e] if slots[e] < 0 else probabilities[i, slots[e]])
                            if not is_occupied[y]:
                                is_occupied[y], occupied[n_occupied] = True, y
                                n_occupied += 1
                if step == steps[column]:
                    sums[i, column] += total
                    masses[i, column] += counted
                    column += 1
                weight *= discount
            for k in range(n_occupied):
                x = occupied[k]
                left[i, x] += mass[x]
                mass[x], is_occupied[x] = 0.0, False

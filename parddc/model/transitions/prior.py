"""Transitions that are not known, with a Dirichlet distribution.

They depend on R probabilities, which fall into groups that each sum to one. Entry e adds the term index[e] to
the chance of moving from source[e] to target[e] after choice[e]. Several rows may share a group, as all
mileages share the bus model's increments. A row with no entry is known.

Where one law is sampled and all else moves with certainty, the terms are the probabilities themselves. In
general a term is a known share times one probability from each sampled law. Solvers see only the terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from parddc.errors import InputError
from parddc.linear.matrices.equal_rows import equal_rows
from parddc.model.transitions.matrices import ROW_SUM_TOLERANCE, Matrices, as_csr
from parddc.support.arrays import first_true, frozen, numbers

KNOWN = -1  # stands among a term's factors for a law that is not sampled there
_DIGITS = 11  # shares that agree so far differ by rounding, and are taken for one


class Entries(NamedTuple):
    """A prior's entries, each with its own term. Rows are numbered by period, then choice, then state."""

    row: np.ndarray
    target: np.ndarray
    mean: np.ndarray  # the term at the expected probabilities
    share: np.ndarray
    factors: np.ndarray  # (entries, laws)

    def take(self, which: np.ndarray) -> "Entries":
        """Return a copy of the entries that a mask or some indices pick."""
        return Entries(*(part[which] for part in self))


def stacked(periods: Sequence[Sequence[Any]], count: int | None = None) -> sparse.csr_array:
    """Return one row for each of `count` periods, choice and state. The last matrices serve later periods."""
    rows = [g for t in range(count or len(periods)) for g in periods[min(t, len(periods) - 1)]]
    return sparse.vstack(rows, format="csr")


@dataclass(frozen=True, eq=False)
class TransitionPrior:
    """Independent Dirichlet distributions, and where their probabilities sit in the transition matrices."""

    concentration: np.ndarray  # (R,) the prior's, plus the transitions counted in the data
    groups: np.ndarray  # (G + 1,) offsets of the groups into the R probabilities
    choice: np.ndarray  # (E,)
    source: np.ndarray  # (E,)
    target: np.ndarray  # (E,)
    index: np.ndarray  # (E,)
    period: np.ndarray | None = None  # (E,) if the transitions vary by period
    shares: np.ndarray | None = None  # (terms,) unless the terms are the probabilities
    factors: np.ndarray | None = None  # (terms, laws): the probabilities that multiply each share

    def __post_init__(self) -> None:
        for name, given in self.arrays().items():
            array = numbers(f"TransitionPrior: {name}", given)
            whole = name not in ("concentration", "shares")
            axes = 2 if name == "factors" else 1
            if array.ndim != axes or not array.size or (whole and (array % 1 != 0).any()):
                wanted = "whole numbers" if whole else "numbers"
                raise InputError(f"TransitionPrior: {name} must be a list of {wanted}.")
            object.__setattr__(self, name, frozen(array.astype(np.int64 if whole else float)))
        size = len(self.concentration)
        if not (np.isfinite(self.concentration) & (self.concentration > 0)).all():
            raise InputError("TransitionPrior: every concentration must be positive and finite.")
        if self.groups[0] != 0 or self.groups[-1] != size or (np.diff(self.groups) <= 0).any():
            raise InputError(f"TransitionPrior: groups must rise from 0 to {size}.")
        places = (self.choice, self.source, self.target, self.index, self.periods())
        if len(set(map(len, places))) > 1:
            raise InputError("TransitionPrior: choice, source, target and index must have one length.")
        if min(part.min() for part in places) < 0:
            raise InputError("TransitionPrior: choice, source, target and index count from 0.")
        shares, factors = self.products()
        if len(shares) != len(factors) or shares.min() <= 0 or factors.min() < KNOWN or factors.max() >= size:
            raise InputError("TransitionPrior: each term needs a positive share, and factors that exist.")
        if self.index.max() >= len(shares):
            raise InputError(f"TransitionPrior: index must be below {len(shares)}, the number of terms.")
        self._check_rows()

    def _check_rows(self) -> None:
        """Refuse a row that does not sum to one at arbitrary probabilities."""
        row = equal_rows(np.column_stack([self.periods(), self.choice, self.source]))[1]
        sums = np.bincount(row, self.terms(self.arbitrary())[self.index])
        if entry := first_true(np.abs(sums[row] - 1) > ROW_SUM_TOLERANCE):
            raise InputError(
                f"TransitionPrior: the row of state {self.source[entry]} after choice {self.choice[entry]} "
                "must use each probability of one group exactly once."
            )

    @classmethod
    def of(
        cls, concentration: np.ndarray, groups: np.ndarray, entries: Entries, shape: Sequence[int]
    ) -> Self | None:
        """Return the prior with these entries, if any. `shape` is (periods or 1, choices, states).

        It is None without any. Entries that have the same share and factors get one term.
        """
        if not len(entries.row):
            return None
        period, choice, source = np.unravel_index(entries.row, shape)
        places = (concentration, groups, choice, source, entries.target)
        by_period = period if shape[0] > 1 else None
        logs = np.log(entries.share).round(_DIGITS)
        terms_are_probabilities = not logs.any() and ((entries.factors != KNOWN).sum(axis=1) == 1).all()
        if terms_are_probabilities:
            return cls(*places, entries.factors.max(axis=1), by_period)
        first, index = equal_rows(np.column_stack([logs, entries.factors]))
        return cls(*places, index, by_period, entries.share[first], entries.factors[first])

    def entries(self, shape: Sequence[int]) -> Entries:
        """Return the prior's entries, for transitions whose `shape` is (periods or 1, choices, states).

        If the prior does not vary by period, its entries are repeated in every period.
        """
        shares, factors = self.products()
        means, (periods, choices, states) = self.terms(self.mean()), shape
        row = (self.periods() * choices + self.choice) * states + self.source
        own = Entries(row, self.target, means[self.index], shares[self.index], factors[self.index])
        if self.period is not None:
            return own.take(self.period < periods)
        period, entry = np.divmod(np.arange(periods * len(row)), len(row))
        return own.take(entry)._replace(row=row[entry] + period * choices * states)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the arguments that make this prior again."""
        return {name: values for name, values in vars(self).items() if values is not None}

    def is_plain(self) -> bool:
        """Return whether the transitions are the probabilities themselves, and the same in every period."""
        return self.period is None and self.shares is None

    def periods(self) -> np.ndarray:
        """Return each entry's period, which is 0 if the transitions do not vary."""
        return np.zeros_like(self.choice) if self.period is None else self.period

    def products(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the share and the factors of each term."""
        if self.shares is None or self.factors is None:
            return np.ones(len(self.concentration)), np.arange(len(self.concentration))[:, None]
        return self.shares, self.factors

    def terms(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the terms for the `probabilities` along the last axis."""
        if self.shares is None or self.factors is None:
            return probabilities
        padded = np.concatenate([probabilities, np.ones((*probabilities.shape[:-1], 1))], axis=-1)
        terms = self.shares
        for factor in self.factors.T:
            terms = terms * padded.take(factor, axis=-1)
        return terms

    def _normalised(self, mass: np.ndarray) -> np.ndarray:
        """Divide `mass` by its sum within each group."""
        return mass / np.repeat(np.add.reduceat(mass, self.groups[:-1]), np.diff(self.groups))

    def mean(self) -> np.ndarray:
        """Return the expected probabilities."""
        return self._normalised(self.concentration)

    def arbitrary(self) -> np.ndarray:
        """Return probabilities at which no two different sums of terms happen to be equal."""
        return self._normalised(np.random.default_rng(0).uniform(1, 2, len(self.concentration)))

    def by_period(self, periods: Sequence[Any], probabilities: np.ndarray) -> list[Matrices]:
        """Copy the matrices, by period and choice, with the unknown rows set from `probabilities`."""
        filled = [[as_csr(matrix) for matrix in matrices] for matrices in periods]
        shape, count = filled[0][0].shape, len(filled[0])
        if (self.period is None) != (len(filled) == 1) or self.periods().max() >= len(filled):
            raise InputError(
                "transition_prior does not fit the way in which the transitions vary by period. Estimate "
                "them again for this model."
            )
        if self.choice.max() >= count or max(self.source.max(), self.target.max()) >= shape[0]:
            raise InputError("transition_prior names a state or a choice that the model does not have.")
        # Sort the entries by their matrix. In each matrix, empty the rows that have any, and add their terms.
        terms, matrix_of = self.terms(probabilities), self.periods() * count + self.choice
        order = np.argsort(matrix_of, kind="stable")
        cuts = np.searchsorted(matrix_of[order], np.arange(1, len(filled) * count))
        for (period, choice), mine in zip(np.ndindex(len(filled), count), np.split(order, cuts), strict=True):
            known, unknown = filled[period][choice], np.bincount(self.source[mine], minlength=shape[0]) > 0
            known.data[np.repeat(unknown, np.diff(known.indptr))] = 0
            entries = (terms[self.index[mine]], (self.source[mine], self.target[mine]))
            filled[period][choice] = as_csr(known + sparse.csr_array(entries, shape=shape))
        return [tuple(matrices) for matrices in filled]

    def fill(self, matrices: Any, probabilities: np.ndarray) -> Matrices:
        """Return `by_period` for one matrix a choice, where the transitions do not vary by period."""
        return self.by_period([matrices], probabilities)[0]

    def transitions(self, periods: Sequence[Any], probabilities: np.ndarray) -> Any:
        """Return `by_period` in the form of `Model`'s argument `transitions`."""
        filled = self.by_period(periods, probabilities)
        return filled if len(filled) > 1 else filled[0]

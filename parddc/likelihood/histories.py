"""Lays out units' histories as observations, where each unit is of a type that is hidden.

    a unit's likelihood = sum over types of share * exp(its choices + its moves + its other terms)

Each of the three is a sum of log probabilities or log densities over the unit's rows. A *move* here is the
unit's change of state between two rows. This is a finite mixture over permanent types, as in Heckman and
Singer (1984). See `mixing` for the kernels.
"""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.special import logsumexp, softmax

from parddc.data.histories import ROW_FIELDS, Histories
from parddc.jit.lanes import WIDTH, padded
from parddc.jit.structs import indices, zeros
from parddc.likelihood import mixing
from parddc.likelihood.compiled import new_likelihood
from parddc.likelihood.connected_components import divide_by_connected_components
from parddc.likelihood.counts import LEAST_PROBABILITY
from parddc.likelihood.mixing import IMPOSSIBLE, Mixing, Sums
from parddc.likelihood.problem import Likelihood
from parddc.likelihood.terms import Term, attach_terms, free_and_held
from parddc.model.model import Model
from parddc.model.reduction import merged, reduced
from parddc.shocks.family import Family

_MOST_LINES = 2000  # so few vectors stay in the cache, even when each has a cache line: they take 128 kB
_FLOOR = -1e3  # of a row's log probability: it keeps running sums exact, and still rules a type out


def _sums(matrix: sparse.csr_array, vectors: np.ndarray, places: np.ndarray) -> Sums:
    """Return a matrix as `Sums`, whose columns stand for the vectors at these `places` of `vectors`."""
    sums = Sums(starts=indices(matrix.indptr), factors=matrix.data, vectors=vectors)
    if len(places) <= _MOST_LINES:
        sums.sources, sums.vectors = indices(places), zeros(len(places) * WIDTH)
        places = WIDTH * np.arange(len(places))
    sums.places = indices(places[matrix.indices])
    return sums


def _logs(p: np.ndarray) -> np.ndarray:
    return np.log(p, out=np.full(p.shape, IMPOSSIBLE), where=p >= LEAST_PROBABILITY)


def _odds_places(model: Model) -> dict[str, int]:
    """Return where `Mixing.odds` holds each parameter of the shares."""
    assert model.types
    columns = model.types.columns(model.parameters)
    return {model.parameters[i]: term * WIDTH + later + 1 for (later, term), i in np.ndenumerate(columns)}


class _Distinct(NamedTuple):
    """Holds the histories that differ, and the three kinds of rows of `Mixing.table` over which they sum."""

    matrix: sparse.csr_array  # N (its row, row of the table)
    shared: np.ndarray  # each history's row of N
    weights: np.ndarray  # of all units that have the history
    units: np.ndarray  # one that has it
    cells: np.ndarray  # (row, type)
    design: np.ndarray  # (row, term of the shares)
    moves: np.ndarray  # (row, type)

    def take(self, histories: np.ndarray) -> "_Distinct":
        """Return some of the histories, with only the rows that they need."""
        histories = np.sort(histories)
        rows, shared = np.unique(self.shared[histories], return_inverse=True)
        matrix = self.matrix[rows]
        used, columns = np.unique(matrix.indices, return_inverse=True)
        firsts = np.cumsum([len(self.cells), len(self.design)])
        cells, groups, moves = np.split(used, np.searchsorted(used, firsts))
        return _Distinct(
            sparse.csr_array((matrix.data, columns, matrix.indptr), shape=(len(rows), len(used))),
            shared,
            self.weights[histories],
            self.units[histories],
            self.cells[cells],
            self.design[groups - firsts[0]],
            self.moves[moves - firsts[1]],
        )


class TypeHistories:
    """Implements `Observations` for the histories of units whose types are hidden.

    Attributes:
        cells: (observed cell, type), places in a flat array of the model's shape.
        visits: (unit, observed cell), each unit's choices.
        design: (group, term), the terms of the shares of each `group` of units.
    """

    pooled = False

    def __init__(self, model: Model, histories: Histories, terms: Sequence[Term] = ()) -> None:
        self._moves = histories.fixed_terms(model)  # by row and type; -inf also marks a closed choice
        assert model.types
        self.model, self.histories, self.types, self.terms = model, histories, model.types, tuple(terms)
        self.counts, self.weights, starts = histories.counts(model), histories.weights, histories.starts
        cells = histories.cells(model)
        _, first, rows, times = np.unique(
            cells[:, 0], return_index=True, return_inverse=True, return_counts=True
        )
        order = np.argsort(times, kind="stable")  # the CPU predicts the ends of loops of equal length
        first, self._rows = first[order], np.argsort(order)[rows]
        self.cells = cells[first]
        self._moves_by_unit = np.maximum(np.add.reduceat(self._moves, starts), IMPOSSIBLE)
        self.visits = sparse.csr_array((np.ones(len(cells)), (histories.unit, self._rows)))
        design = self.types.design(model.states, histories.state[starts])
        self.design, group = np.unique(design, axis=0, return_inverse=True)
        self.group = group.ravel()

    @property
    def typed(self) -> Self:
        return self

    @property
    def frequencies(self) -> np.ndarray:
        """The choices made, counted in the states of the first type."""
        weights = self.weights @ self.visits
        return np.bincount(self.cells[:, 0], weights, self.counts.size).reshape(self.counts.shape)

    @property
    def fingerprint(self) -> dict[str, np.ndarray]:
        rows = np.column_stack([getattr(self.histories, name) for name in ROW_FIELDS])
        parts = {"histories": rows, "weights": self.weights}
        for term in self.terms:
            parts |= term.fingerprint
        return parts

    def with_transitions(self, model: Model) -> Self:
        _ = self._distinct  # slow to find, so the copy shares it
        other = copy.copy(self)
        other.model = model
        return other

    @cached_property
    def _distinct(self) -> _Distinct:
        """The histories, with those that give the same posterior over types counted once.

        Units with the same visits, group of first states and moves share a row of the matrix N of `mixing`,
        whose rows go from the shortest to the longest. They share a history if the terms' marks agree too.
        """
        moves, kinds = np.unique(self._moves_by_unit, axis=0, return_inverse=True)
        units = np.arange(len(self.weights))
        codes = [self.group, kinds.ravel()] if moves.any() else [self.group]
        parts = [sparse.csr_array((np.ones(len(units)), (units, code))) for code in codes]
        matrix = sparse.hstack([self.visits, *parts], format="csr")
        # Two sums of random words, which wrap around, tell histories apart but for a chance of 2 ** -100.
        words = np.random.default_rng(0).integers(2**63, size=(matrix.shape[1], 2))
        hashes = np.add.reduceat(words[matrix.indices] * matrix.data.astype(int)[:, None], matrix.indptr[:-1])
        _, first, kind = np.unique(hashes, axis=0, return_index=True, return_inverse=True)
        order = np.argsort(np.diff(matrix.indptr)[first], kind="stable")
        shared = np.argsort(order)[kind.ravel()]
        marks = np.column_stack([shared, *(term.unit_marks() for term in self.terms)])
        _, units, history = np.unique(marks, axis=0, return_index=True, return_inverse=True)
        weights = np.bincount(history.ravel(), self.weights)
        return _Distinct(matrix[first[order]], shared[units], weights, units, self.cells, self.design, moves)

    @property
    def first_cells(self) -> np.ndarray:
        """The flat cell of each distinct history's first row, for the first type."""
        return self.cells[self._rows[self.histories.starts[self._distinct.units]], 0]

    def attach(
        self,
        problem: Likelihood,
        places: np.ndarray,
        fixed: Mapping[str, float],
        histories: np.ndarray | None = None,
    ) -> None:
        """Make a problem mix over types, for these distinct `histories` or else for all.

        `places` has the problem's cell for each period and state of the whole model.
        """
        model, distinct = self.model, self._distinct if histories is None else self._distinct.take(histories)
        n_cells, types = distinct.cells.shape
        groups, count = len(distinct.design), len(distinct.weights)
        state, choice = np.divmod(distinct.cells, model.n_choices)
        # A closed choice may have no cell. Any will do, since the moves' term rules its type out.
        is_open = model.available.ravel()[distinct.cells]
        cells = np.where(is_open, choice * len(problem.cells.emax) + places[state], 0)
        size = padded(cells.size)
        # The table has three blocks, each with a row of `types` numbers for a cell, a group or a kind of
        # moves. `rows` is where each row begins. The spare WIDTH takes the lanes that a store writes past a
        # block.
        first_move = size + groups * types + WIDTH
        table = zeros(first_move + distinct.moves.size + WIDTH)
        table[first_move : first_move + distinct.moves.size] = distinct.moves.ravel()
        blocks = ((0, n_cells), (size, groups), (first_move, len(distinct.moves)))
        rows = np.concatenate([start + types * np.arange(length) for start, length in blocks])
        free, held = free_and_held(model.parameters, fixed)
        odds = _odds_places(model)
        joint = zeros(padded(count * types) + WIDTH)
        own = Mixing(
            theta=problem.theta,
            d_theta=problem.d_theta,
            ccp=problem.ccp,
            counts=problem.cells.counts.ravel(),
            types=types,
            lanes=1.0 * (np.arange(WIDTH) < types),
            cells=indices(np.pad(cells.ravel(), (0, size - cells.size))),
            n_cells=n_cells,
            table=table,
            masses=zeros(size + WIDTH),
            forward=_sums(distinct.matrix, table, rows),
            weights=np.pad(distinct.weights, (0, padded(count) - count)),
            joint=joint,
            totals=np.ones(padded(count)),
            design=distinct.design,
            odds=zeros(self.design.shape[1] * WIDTH),
            d_odds=zeros(self.design.shape[1] * WIDTH),
            in_theta=indices([free.index(name) for name in odds if name in free]),
            in_odds=indices([odds[name] for name in odds if name in free]),
        )
        own.odds[list(odds.values())] = [fixed.get(name, 0.0) for name in odds]
        kernels = [term.gap_kernels(own, distinct.units, free, held) for term in self.terms]
        posteriors, length = joint, distinct.matrix.shape[0]
        if kernels := [each for each in kernels if each]:
            own.gaps, own.shared = zeros(len(joint)), indices(types * distinct.shared)
            own.sums = posteriors = zeros(padded(length * types) + WIDTH)
            own.add_gaps = [each["add_gaps"] for each in kernels]
            own.pull_back_gaps = [each["pull_back_gaps"] for each in kernels]
        own.backward = _sums(distinct.matrix.T.tocsr(), posteriors, types * np.arange(length))
        own.log_likelihood = partial(mixing.log_likelihood, own)
        own.set_counts = partial(mixing.set_counts, own)
        own.add_gradient = partial(mixing.add_gradient, own)
        problem.mixed = True
        problem.mixing = own

    def likelihood(self, family: Family, components: int, prune: bool) -> Likelihood:
        problem = new_likelihood(self.model, self.counts, family, components, prune=prune)
        self.attach(problem, problem.places, {})
        return attach_terms(problem, self.terms, self.model.parameters, {})

    def quickest(self, family: Family, components: int, fixed: Mapping[str, float]) -> Likelihood:
        """Return a solver for the likelihood alone, with states merged or else divided into groups."""
        smaller, counts = reduced(self.model, self.counts)
        problem = new_likelihood(smaller, counts, family, components, fixed)
        found = None if smaller is self.model else merged(self.model)
        self.attach(problem, problem.places[found[1]] if found else problem.places, fixed)
        if not found:
            divide_by_connected_components(problem, self.model, counts, family, fixed, self)
        return attach_terms(problem, self.terms, self.model.parameters, fixed)

    def _log_shares(self, theta: np.ndarray) -> np.ndarray:
        return self.types.log_shares(self.model.parameters, theta[None], self.design)[0, self.group]

    def _terms_by_row(self, theta: np.ndarray) -> np.ndarray:
        """Return the sum (row, type) of the terms other than the choices and the moves."""
        total = np.zeros(self._moves.shape)
        for term in self.terms:
            total[term.rows] += term.log_densities(theta)
        return total

    def joint_of(self, chances: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Return the log probability (unit, type) of type and history, from the `chances` of `cells`."""
        joint = self.visits @ _logs(chances) + self._moves_by_unit + self._log_shares(theta)
        if self.terms:
            joint += np.add.reduceat(self._terms_by_row(theta), self.histories.starts)
        return joint

    def joint(self, ccp: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Return the log probability (unit, type) of type and history, from one solution's `ccp`."""
        return self.joint_of(ccp.ravel()[self.cells], theta)

    def by_unit(self, ccp: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Return each unit's log-likelihood, before its weight."""
        return logsumexp(self.joint(ccp, theta), axis=1)

    @cached_property
    def includes_moves(self) -> bool:
        """Whether the likelihood includes any move, as it does where a move's chance depends on the type."""
        is_open = self.model.available.ravel()[self.cells][self._rows]
        return bool(self._moves[is_open].any())

    def _filter(self, ccp: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return log probabilities (row, type): of the type with all earlier rows, and of the row's choice.

        The first may be off by a constant in each row.
        """
        rows = self.histories
        choices = np.maximum(_logs(ccp.ravel()[self.cells])[self._rows], _FLOOR)
        evidence = choices + self._moves
        if self.terms:
            others = self._terms_by_row(theta)
            evidence += others - others.max(axis=1, keepdims=True)
        evidence = np.maximum(evidence, _FLOOR)
        before = np.cumsum(evidence, axis=0) - evidence
        # The running sum goes over all units, so its value at each unit's first row is taken off.
        return before + (self._log_shares(theta) - before[rows.starts])[rows.unit], choices

    def type_beliefs(self, ccp: np.ndarray, theta: np.ndarray, with_choice: bool = False) -> np.ndarray:
        """Return each type's probability (row, type), given the earlier rows and perhaps the row's choice."""
        before, choices = self._filter(ccp, theta)
        return softmax(before + choices if with_choice else before, axis=1)

    def choices_by_unit(self, ccp: np.ndarray, theta: np.ndarray, with_terms: bool = False) -> np.ndarray:
        """Return each unit's log-likelihood without its moves: each choice given all that came before it.

        That is what a model without types calls its log-likelihood, so the two can be compared.
        `with_terms`, each row's other terms are scored together with its choice.
        """
        if not self.includes_moves and (with_terms or not self.terms):
            return self.by_unit(ccp, theta)
        before, scored = self._filter(ccp, theta)
        if with_terms:
            scored += self._terms_by_row(theta)
        by_row = logsumexp(before + scored, axis=1) - logsumexp(before, axis=1)
        return np.add.reduceat(by_row, self.histories.starts)

    def predicted(self, ccp: np.ndarray, theta: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return each row's choice probabilities given its unit's past, averaged over the rows of a state.

        The result is (state, choice), for these flat `states` of the first type. Rows have their units'
        weights.
        """
        rows, choices = self.histories, self.model.n_choices
        beliefs = self.type_beliefs(ccp, theta)
        places, weights = self.cells[self._rows] // choices, self.weights[rows.unit]
        chances = np.einsum("rs,rsd->rd", beliefs, np.nan_to_num(ccp.reshape(-1, choices)[places]))
        pool = sparse.csr_array((weights, (places[:, 0], np.arange(len(places)))))
        sums = pool[states] @ chances
        return sums / sums.sum(axis=1, keepdims=True)

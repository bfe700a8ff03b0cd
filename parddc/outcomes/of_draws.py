"""Computes all that is reported about a draw: its scale, its parameters, and each scenario's outcomes.

Draws are turned to the reported normalisation before anything is solved. A counterfactual therefore never
sees the values at which sampling held parameters fixed. Terminal values given as numbers are in the model's
own units if it has any, and otherwise in the reported ones.

A *case* is one ordinary model to solve, such as the baseline or a counterfactual. A `Reading` lists the cases
that some quantities need, and computes the quantities from their solutions.
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import singledispatch
from typing import Any, Protocol

import numpy as np

from parddc.errors import InputError
from parddc.likelihood.nonlinear.expressions import move_probabilities
from parddc.likelihood.observations import PooledCounts
from parddc.likelihood.solver import Solutions, Solver
from parddc.model.building.points import on_grid
from parddc.model.model import Model
from parddc.model.parameters.draws import Draws
from parddc.model.reduction import merged
from parddc.outcomes.declared import Outcome
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.expectations.solved import Solved
from parddc.outcomes.normalisation import Normalisation
from parddc.outcomes.python_outcomes import python_values
from parddc.outcomes.reading import Case, Reading
from parddc.shocks.family import Family

_BLOCK_CELLS = 2**18  # choice probabilities held at once by one thread


class CaseSolver(Protocol):
    """Solves one case at many draws."""

    def solve_many(self, draws: Draws, scale: np.ndarray, chained: bool, baseline: Draws) -> Solutions:
        """Return the solutions at `draws`, which are the case's own version of the `baseline`'s."""


class _MergingSolver:
    """Solves as little of a model as its outcomes need, and gives the results by the model's own states.

    States that are alike are merged. With a mask of `needed` cells, only what can follow those is solved.
    """

    def __init__(self, model: Model, needed: np.ndarray | None) -> None:
        self._classes: np.ndarray | None
        smaller, self._classes = merged(model) or (model, None)
        marks = None if needed is None else PooledCounts(smaller, needed.astype(float))
        self._solver = Solver(smaller, marks, prune=marks is not None)

    def solve_many(self, draws: Draws, scale: np.ndarray, chained: bool, baseline: Draws) -> Solutions:
        found = self._solver.solve_many(draws, scale, chained=chained)
        if self._classes is None:
            return found
        return found._replace(ccp=found.ccp.take(self._classes, 1), emax=found.emax.take(self._classes, 1))


@singledispatch
def scenario_solver(baseline: Model, case: Case) -> CaseSolver:
    """Return the solver of a case other than the baseline's. A game's follows the baseline's equilibrium."""
    return _MergingSolver(case.model, case.needed)


class _Evaluator:
    """Solves the cases of a reading, and reads its quantities. Each thread needs its own."""

    def __init__(self, reading: Reading, chained: bool) -> None:
        self._reading, self._chained = reading, chained
        self._solvers: dict[Any, CaseSolver] = {}

    def _solver(self, case: Case) -> CaseSolver:
        """Return a case's solver. The points of a curve share one."""
        key = case.dynamics, frozenset(term.outcome for term in case.outcomes)
        if key not in self._solvers:
            first = self._reading.cases[0]
            if case is first:
                self._solvers[key] = _MergingSolver(case.model, case.needed)
            else:
                self._solvers[key] = scenario_solver(first.model, case)
        return self._solvers[key]

    def _block(self, draws: Draws, scale: np.ndarray, names: list[str]) -> dict[str, np.ndarray]:
        """Return some quantities at as many draws as can be solved at once."""
        cases = self._reading.cases
        last: dict[int, tuple[Draws, Solutions]] = {}  # only the latest case's, to bound the memory

        def solve(index: int) -> Solved:
            last.clear()
            own = cases[index].draws(draws)
            solutions = self._solver(cases[index]).solve_many(own, scale, self._chained, draws)
            last[index] = own, solutions
            chances = own.transition_probabilities
            if not chances.size:
                # None is sampled, but some may depend on a `Parameter`.
                chances = move_probabilities(cases[index].model, own.theta)
            return Solved(solutions.ccp, solutions.emax, own.theta, chances)

        def code(outcomes: Mapping[str, Outcome], index: int) -> dict[str, np.ndarray]:
            own, solutions = last[index]
            return python_values(outcomes, cases[index].model, own, scale, solutions)

        terms = self._reading.terms(draws.theta, solve, code, names)
        return self._reading.combined(draws.theta, terms, names)

    def __call__(self, draws: Draws, scale: np.ndarray, names: list[str]) -> dict[str, np.ndarray]:
        """Return some quantities at reported draws. `scale` multiplies terminal values given as numbers."""
        values = {name: np.empty(len(scale)) for name in names}
        cells = (self._reading.cases[index].model.available.size for index in self._reading.prepare(names))
        size = max(1, _BLOCK_CELLS // max(cells, default=1))
        for first in range(0, len(scale), size):
            rows = slice(first, first + size)
            for name, found in self._block(draws.take(rows), scale[rows], names).items():
                values[name][rows] = found
        return values


class Quantities:
    """Maps raw draws to reported quantities, with NaN where a model cannot be solved.

    `names` are the keys of the result, and `computable` those that need no Python code that is missing.
    Draws of mixtures must be of the `family` given. Each row depends on its own draw alone,
    and several threads may call at once. `chained` is for rows that are close: see `Solver.solve_many`.
    """

    def __init__(
        self, model: Model, estimands: Estimands, family: Family | None = None, *, chained: bool = False
    ) -> None:
        self.model, self.estimands, self._chained = model, estimands, chained
        self._normalisation = Normalisation(model, family)
        self._idle: list[_Evaluator] = []
        shares = model.types.share_names if model.types else ()
        if shared := estimands.quantities.keys() & {*model.parameters, *self._normalisation.added, *shares}:
            raise InputError(f"{min(shared)!r} names both an outcome and a parameter. Rename the outcome.")
        own = ("scale", "theta", *self._normalisation.added, *shares)
        self._computable_outcomes = list(filter(estimands.is_computable, estimands.quantities))
        self.names, self.computable = (*own, *estimands.quantities), (*own, *self._computable_outcomes)

    def of_outcome(self, outcome: str) -> list[str]:
        """Return the names of one outcome's values: in the baseline first, then in each scenario."""
        return self.estimands.of_outcome(outcome)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_idle": []}

    @contextmanager
    def _evaluator(self) -> Iterator[_Evaluator]:
        """Lend solvers that no other thread is using. Popping and appending are atomic."""
        try:
            evaluator = self._idle.pop()
        except IndexError:
            model = self.model if self.estimands.sample else on_grid(self.model)
            evaluator = _Evaluator(Reading(model, self.estimands, self._computable_outcomes), self._chained)
        yield evaluator
        self._idle.append(evaluator)

    def __call__(self, raw: Draws, names: Collection[str] | None = None) -> dict[str, np.ndarray]:
        """Return `scale` (n,), `theta` (n, P), added intercepts, shares, and the computable outcomes.

        Only those among `names` are evaluated, which may also name what an outcome is divided by.
        """
        estimands, wanted = self.estimands, self._computable_outcomes
        if names is not None:
            parts = [name for name in names if estimands.knows(name) and name not in estimands.quantities]
            asked = set(names)
            wanted = [name for name in wanted if name in asked]
            wanted += filter(estimands.is_computable, parts)
        with np.errstate(all="ignore"):
            draws, scale, added = self._normalisation(raw)
            found = {"scale": scale, "theta": draws.theta, **added}
            if self.model.types:
                found |= self.model.types.shares(self.model.parameters, draws.theta)
            if wanted:
                terminal_scale = scale if self._normalisation.own_units else np.ones_like(scale)
                with self._evaluator() as evaluate:
                    found |= evaluate(draws, terminal_scale, wanted)
        return found

    def divides_by_zero(self, name: str, raw: Draws) -> bool:
        """Return whether something that a quantity is divided by has both signs among these draws."""
        names = self.estimands.divisors(self.model, name)
        divisors = self.scalars(raw, names).values() if names else ()
        return any((divisor < 0).any() and (divisor > 0).any() for divisor in divisors)

    def scalars(self, raw: Draws, names: Collection[str] | None = None) -> dict[str, np.ndarray]:
        """Return one array for each quantity and parameter. Only the models that `names` need are solved."""
        found = self(raw, names)
        parameters = dict(zip(self.model.parameters, found.pop("theta").T, strict=True))
        found = {"scale": found.pop("scale"), **parameters, **found}
        return {name: values for name, values in found.items() if names is None or name in names}

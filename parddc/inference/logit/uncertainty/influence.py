"""Computes each unit's influence on the logit's estimates, through its choices and its moves.

With H the negative Hessian, a unit whose log-likelihood has the gradient s moves a quantity q by
grad(q)' inverse(H) s. With L the whole log-likelihood, the first stages' estimates g move it by
dq/dg + grad(q)' inverse(H) d2L/(dtheta dg), as in Murphy and Topel (1985).
"""

from collections.abc import Mapping

import numpy as np

from parddc.inference.logit.newton import STEP
from parddc.inference.logit.problem import LogitProblem
from parddc.inference.logit.solvers import CompiledLogit
from parddc.inference.logit.static import StaticLogit
from parddc.inference.logit.uncertainty.estimates import Estimates
from parddc.inference.logit.uncertainty.fieller import Denominator
from parddc.inference.robust.first_stages import StageGradient
from parddc.inference.robust.sandwich import Sandwich
from parddc.inference.robust.spread import Spread
from parddc.likelihood.observations import PooledCounts
from parddc.model.model import Model
from parddc.model.parameters.draws import Draws
from parddc.outcomes.of_draws import Quantities

# Each direction of the first stages builds the model anew, at a cost that grows with its transitions.
_ENTRIES_BUILT = 2 * 10**7  # over all directions, which takes some seconds
_LEAST_DIRECTIONS = 32
_MOST_DIRECTIONS = 256


class LogitInfluence:
    """Gives the robust spread of each of `estimates`, from the problem's shape at its maximum `theta`.

    Stated signs may have moved the estimates from there to `reported`, whose choice probabilities are `ccp`.
    """

    def __init__(
        self,
        problem: LogitProblem,
        sandwich: Sandwich,
        theta: np.ndarray,
        reported: np.ndarray,
        estimates: Estimates,
        quantities: Quantities,
    ) -> None:
        assert problem.hessian is not None
        self._sandwich, self._basis = sandwich, problem.basis
        self._solver = problem.pooled_solver()
        self._inverse = np.linalg.inv(problem.hessian)
        self._slopes = {name: slope for name, (_, slope) in estimates.items() if np.isfinite(slope).all()}
        self._values = {name: value for name, (value, _) in estimates.items()}
        self._reference = sandwich.reference(self._log_chances(theta)[None], theta[None])
        self._scores = np.empty((0, len(self._reference.chances)))
        if not isinstance(self._solver, StaticLogit):
            self._scores = np.empty((len(self._inverse), len(self._reference.chances)))
            for score, step in zip(self._scores, STEP * self._basis.T, strict=True):
                ahead, behind = problem.standardisation.along(theta, np.array([step, -step]))
                score[:] = (self._log_chances(ahead) - self._log_chances(behind)) / (2 * STEP)
        self.gradients = self._gradients(theta, reported, quantities)
        self.ccp = self._solver.probabilities(reported)

    def _log_chances(self, theta: np.ndarray, solver: CompiledLogit | None = None) -> np.ndarray:
        return self._sandwich.log_chances((solver or self._solver).probabilities(theta)[None], theta[None])[0]

    def _effects(self, direction: np.ndarray) -> np.ndarray:
        """Return how the log chances move along a direction in the basis, up to a constant in each state."""
        if isinstance(self._solver, StaticLogit):
            return self._solver.payoff_changes(self._basis @ direction)
        return direction @ self._scores

    def _gradients(
        self, theta: np.ndarray, reported: np.ndarray, quantities: Quantities
    ) -> Mapping[str, StageGradient]:
        """Return how the first stages move each quantity, once the parameters are fitted again.

        This is the second formula of the module's docstring, by forward differences: the model is built anew
        one step along each direction, and one Newton step stands for the new fit.
        """
        stages, model = self._sandwich.first_stages, self._sandwich.model
        entries = sum(matrix.nnz for period in model.given_transitions for matrix in period)
        directions = stages.directions(
            np.clip(_ENTRIES_BUILT // entries, _LEAST_DIRECTIONS, _MOST_DIRECTIONS)
        )
        if not stages.rank:
            return dict.fromkeys(self._slopes, directions.gradient(np.empty(0)))
        names, point = list(self._slopes), Draws.of(reported, None, model.n_choices)
        slopes = np.array(list(self._slopes.values()))
        counts = self._sandwich.pooled(self._reference)
        # With hidden types, a shift also changes each unit's chances of the types, and so each type's counts.
        through_types = np.array([self._sandwich.count_changes(own, self._reference) for own in self._scores])

        def score_in(model: Model) -> np.ndarray:
            """Return the log-likelihood's gradient, up to a constant, to first order in the shift."""
            score = CompiledLogit(PooledCounts(model, counts)).gradient(theta)[1] @ self._basis
            if model.types:
                solver = CompiledLogit(PooledCounts(model, self._sandwich.observations.counts))
                score += through_types @ self._log_chances(theta, solver)
            return score

        score, values, changes = score_in(model), quantities.scalars(point, names), []
        for shifted, estimands in stages.along(directions, quantities.estimands):
            refit = self._inverse @ (score_in(shifted) - score)
            moved = Quantities(shifted, estimands).scalars(point, names)
            changes.append(slopes @ refit + [moved[name][0] - values[name][0] for name in names])
        return dict(zip(names, map(directions.gradient, np.transpose(changes) / stages.step), strict=True))

    def _spread(self, slope: np.ndarray, gradient: StageGradient) -> Spread:
        return self._sandwich.spread(self._effects(slope @ self._inverse), self._reference, gradient)

    def spread(self, name: str) -> Spread | None:
        """Return the robust spread of a quantity, or None if it has no finite slopes."""
        if name not in self._slopes or not np.isfinite(self.gradients[name].vector).all():
            return None
        return self._spread(self._slopes[name], self.gradients[name])

    def can_divide(self, name: str) -> bool:
        """Return whether a quantity has slopes, and an estimate other than zero."""
        return name in self._slopes and abs(self._values[name]) > 0

    def denominator(self, name: str, parameter: str, signed: bool) -> Denominator:
        """Return what Fieller's interval needs of the estimate `parameter`, by which `name` is divided.

        The variances are the robust ones. `signed` says that the divisor's sign is known.
        """
        relative = 1 / self._values[parameter]
        own, other = (self._spread(self._slopes[each], self.gradients[each]).se for each in (name, parameter))
        correlation = 0.0
        if own and other:
            # The variance of the sum of the two, each over its standard error, is 2 + 2 * correlation.
            slope = self._slopes[name] / own + self._slopes[parameter] / other
            vector = self.gradients[name].vector / own + self.gradients[parameter].vector / other
            correlation = np.clip(self._spread(slope, StageGradient(vector)).variance / 2 - 1, -1, 1)
        return Denominator((relative * other) ** 2, correlation * own * relative * other, signed)

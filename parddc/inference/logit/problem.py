"""Maximises the dynamic logit's likelihood, and finds its shape at the maximum.

Newton's method runs on the solver's exact gradient, in coordinates where a unit step moves the log odds of
the visited states by one, in root mean square. Units and offsets of features then make no difference.
A direction that moves no log odds is not identified. One that moves them only where choices are
predicted perfectly is a direction of divergence. Features that depend on a `Parameter` are standardised
first, so that this holds at each of its values, and results are then restated in the model's own parameters.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from parddc.data.histories import Observed, measured_in
from parddc.data.measured import check_measured
from parddc.errors import InputError, SolveError
from parddc.inference.logit.axis import first_values
from parddc.inference.logit.hidden import Preference, TypeSearch
from parddc.inference.logit.newton import STEP, curvature, maximise
from parddc.inference.logit.profile import Profile
from parddc.inference.logit.result import LogitFit
from parddc.inference.logit.rivals import Rival, confirmed
from parddc.inference.logit.solvers import CompiledLogit, logit_solver, probabilities_in
from parddc.inference.logit.static import OddsSlopes, StaticLogit
from parddc.inference.logit.terms import TermFit, at_least_squares
from parddc.likelihood.observations import PooledCounts, first_estimate, observations_of
from parddc.model.model import Model
from parddc.model.parameters.kinds import Kind, are_of_kind, names_of_kind
from parddc.outcomes.standardisation import Standardisation, Terms, candidate_terms, standardise
from parddc.support.memory import blocks
from parddc.support.words import Caution

# Sizes of the change in log odds, in root mean square, below which a direction counts as not identified.
# The second pass of `_find_directions` steps further along the weak ones, to tell them from rounding error.
_FLAT_FLOORS = (1e-3, 1e-4)
_FLAT_UNIT = 1e-7  # the product of those floors, which undoes the stretching of a flat direction
# The information in one visit to each state below which choices count as perfectly predicted.
_SATURATED = 1e-6  # where Newton's method has not converged
_SATURATED_AT_MAXIMUM = 1e-12  # where it has
_LEAST_PART = 1e-4  # of a direction's largest entry: a parameter with less takes no part in it
_MOST_RESTARTS = 3  # runs of Newton's method, after each of which the directions are found again
_MOVED = 0.01  # in units of `_spread`: if new starts move the fit further, the profile is traced again


def _standardised(model: Model, counts: np.ndarray) -> Standardisation:
    """Standardise every feature that a fit may. A known coefficient's is only centred."""
    moving, absorbing, _ = candidate_terms(model)
    terms = Terms(
        scaled=tuple(name for name in moving if name not in model.known),
        absorbing=tuple(name for name in absorbing if name not in model.known),
        centred=tuple(name for name in moving if name in model.known),
    )
    return standardise(model, counts, terms, model.known)


def _ranges(model: Model) -> np.ndarray:
    """Return how far each parameter's feature varies over the available choices and the terminal values."""
    features, is_open = model.features.reshape(-1, model.n_parameters), model.payoff_cells.ravel()
    columns = zip(features.T, model.terminal_features.T, strict=True)
    return np.array([np.ptp(np.r_[feature[is_open], terminal]) for feature, terminal in columns])


def _scores(slopes: OddsSlopes, rotation: np.ndarray, ccp: np.ndarray, states: slice) -> np.ndarray:
    """Return the derivatives (cell, direction) of some states' log probabilities, from their log odds'."""
    chances, (width, rank) = ccp[states], rotation.shape
    odds = (slopes(states).reshape(chances.size, width) @ rotation).reshape(*chances.shape, rank)
    return (odds - np.einsum("xd,xdi->xi", chances, odds)[:, None]).reshape(chances.size, rank)


class LogitProblem:
    """Holds the logit's likelihood of some data and, after `fit`, its shape at the maximum.

    The columns of `basis` and `flat` are the directions that the data do and do not determine. `hessian` is
    the negative Hessian in `basis`, or None without a maximum. `scores` gives the derivatives, in `basis`, of
    the log probabilities of `cells`: the flat indices of all choices in the visited states.

    The payoffs' directions come first in `basis`, and then any measurements'. With hidden types it ends with
    the shares', and `scores` has the payoffs' alone. `prefer` picks among the types' labellings.

    With nonlinear parameters there is a `profile`. If it leaves one in doubt, `basis` holds them all fixed.
    Steps from the maximum should then be taken by `standardisation.along`, which follows the ridge.

    `standard_basis` and private members are in the standardised parameters, and the rest in the model's own.
    """

    def __init__(self, model: Model, observed: Observed, prefer: Preference | None = None) -> None:
        """Lay out the data, both for the model and for its standardised twin, which is the one fitted."""
        check_measured(model, measured_in(observed))
        self.observed, self.observations = observed, observations_of(model, observed)
        counts = self.observations.counts
        self.model, self.counts = model, counts
        self.standardisation = _standardised(model, counts)
        standard = self.standardisation.model
        seen = self.observations if standard is model else observations_of(standard, observed)
        self._terms, self._types = TermFit(seen, model.known), None
        if seen.typed:
            self._types = TypeSearch(seen.typed, prefer, self.standardisation.original, self._terms.check)
        self.hessian: np.ndarray | None = None
        self._scores: Callable[[slice], np.ndarray] | None = None
        self._total = counts.sum() or 1.0
        self._solver = logit_solver(seen)
        choices = model.n_choices
        # The flat states that have observations, and more than one choice
        self._visited = np.flatnonzero((counts.sum(axis=-1) > 0) & (model.available.sum(axis=-1) > 1))
        self.cells = (self._visited[:, None] * choices + np.arange(choices)).ravel()
        self.profile: Profile | None = None
        # The values that a fit starts from: the known ones, and the measurements' first estimates
        self._given = model.known | {model.parameters[i]: self._terms.theta[i] for i in self._terms.free}
        if seen.terms:  # only their estimates give a feature such as a wage its size
            standard = at_least_squares(standard, first_values(self.standardisation, [], self._given))
        self._spread = self._first_spreads(standard)

    def _first_spreads(self, standard: Model) -> np.ndarray:
        """Return about how far one unit of each parameter moves the model. Its inverse is a natural step."""
        model, spread = self.model, _ranges(standard)
        spread[np.isin(model.parameters, self.standardisation.terms.scaled)] = 1
        if model.nonlinear:
            spread[-len(model.nonlinear.parameters) :] = 1 / np.ptp(model.nonlinear.bounds, axis=0)
        spread[self._terms.free] = 1 / self._terms.units
        spread[spread == 0] = 1
        return spread

    def pooled_solver(self) -> CompiledLogit | StaticLogit:
        """Return a solver of the model for its pooled counts. It is the fit's own if that serves."""
        if self.observations.pooled and self.standardisation.is_identity:
            return self._solver
        return CompiledLogit(PooledCounts(self.model, self.counts))

    def _blocks(self) -> Iterator[slice]:
        """Divide the visited states, so that nothing as large as the features is computed at once."""
        return blocks(len(self._visited), self.model.n_choices * self.model.n_parameters)

    def scores(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield slices of `cells`, each with its scores (cell, direction) at the last fit."""
        assert self._scores
        choices = self.model.n_choices
        for states in self._blocks():
            yield slice(states.start * choices, states.stop * choices), self._scores(states)

    def release_scores(self) -> None:
        """Free what `scores` come from, which can be as large as the features. The next fit sets it again."""
        self._scores = None

    def _sum_of_squares(self, slopes: OddsSlopes, width: int) -> np.ndarray:
        """Return the Gram matrix (direction, direction) of the log odds' slopes in the visited states."""
        total = np.zeros((width, width))
        for own in map(slopes, self._blocks()):
            rows = own.reshape(len(own) * self.model.n_choices, width)
            total += rows.T @ rows
        return total

    def _find_directions(self, theta: np.ndarray) -> np.ndarray:
        """Split the free directions at `theta` into `standard_basis` and `_flat`, and set `scores`.

        The payoffs' directions are the principal components of the log odds' slopes, each scaled to move the
        log odds by one. Return the Fisher information in those that move them, for one choice in a visited
        state, averaged over these states.
        """
        self.release_scores()
        ccp, visits = probabilities_in(self._visited, self._solver, theta), max(len(self._visited), 1)
        # What the measurements' own values leave open, the choices may yet determine.
        measured, unmeasured = self._terms.directions(theta)
        directions = np.hstack([np.diag(1 / self._spread)[:, self._in_payoffs], unmeasured])
        for floor in _FLAT_FLOORS:
            slopes = None  # frees the first pass's
            slopes = self._solver.odds_slopes(theta, self._visited, ccp, directions)
            squares, rotation = np.linalg.eigh(self._sum_of_squares(slopes, directions.shape[1]) / visits)
            moving = squares > floor**2
            rotation = rotation / np.where(moving, np.sqrt(np.abs(squares)), floor)
            directions = directions @ rotation
        self.standard_basis = np.hstack([directions[:, moving], measured])
        self._flat = directions[:, ~moving] * _FLAT_UNIT
        rotation, rank = rotation[:, moving], moving.sum()
        if measured.size and not self._types:
            slopes = self._solver.odds_slopes(theta, self._visited, ccp, self.standard_basis)
            rotation = np.eye(self.standard_basis.shape[1])
        if self._types:
            self.standard_basis = np.hstack([self.standard_basis, self._types.axes])
            self._flat = np.hstack([self._flat, self._types.flat])
        assert slopes
        self._scores = partial(_scores, slopes, rotation, ccp)
        information = np.zeros((rank, rank))
        for cells, scores in self.scores():
            information += scores[:, :rank].T @ (ccp.reshape(-1, 1)[cells] * scores[:, :rank])
        return information / visits

    def _gradient(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient, or -inf and NaN where the model cannot be solved."""
        if not self.standardisation.lost(theta):
            with suppress(SolveError):
                return self._solver.gradient(theta)
        return -np.inf, np.full(len(theta), np.nan)

    def _evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the mean log-likelihood of an observation, and its gradient in `basis`."""
        loglik, gradient = self._gradient(theta)
        return loglik / self._total, gradient @ self.standard_basis / self._total

    def _exact_curvature(self, theta: np.ndarray) -> np.ndarray:
        """Return the negative Hessian of `_evaluate`, for a static model."""
        assert isinstance(self._solver, StaticLogit)
        return self._solver.information(theta, self.standard_basis) / self._total

    def _involved(self, directions: np.ndarray) -> tuple[str, ...]:
        """Name the parameters that these directions move."""
        parts = np.abs(directions) * self._spread[:, None]
        involved = (parts > _LEAST_PART * parts.max(axis=0)).any(axis=1)
        # An intercept follows the features that it absorbs.
        involved = np.count_nonzero(self._jacobian[:, involved], axis=1) > 0
        return tuple(name for name, yes in zip(self.model.parameters, involved, strict=True) if yes)

    def _diagnose(self, information: np.ndarray, converged: bool) -> tuple[str | None, tuple[str, ...]]:
        """Return why the fit has no unique maximum, if so, and the parameters that it leaves open.

        `information` is what `_find_directions` returned, and `converged` is Newton's method's verdict. With
        any trouble other than flat directions, `hessian` becomes None.
        """
        strengths, axes = np.linalg.eigh(information)
        axes = np.pad(axes, [(0, self.standard_basis.shape[1] - len(axes)), (0, 0)])
        weak = strengths < (_SATURATED_AT_MAXIMUM if converged else _SATURATED)
        if weak.any():
            self.hessian = None
            names = self._involved(np.hstack([self.standard_basis @ axes[:, weak], self._flat]))
            return (
                f"The logit fit diverges in {', '.join(names)}: some choices are predicted perfectly, as "
                "when one is never or always made. Drop or merge the features concerned, or use more data.",
                names,
            )
        assert self.hessian is not None
        if self._types and (lost := self._types.weak(self.hessian)).size:
            self.hessian = None
            names = self._involved(np.hstack([self.standard_basis @ lost, self._flat]))
            assert self.model.types
            fewer = "fewer types" if len(self.model.types.values) > 2 else "a model without types"
            return (
                f"The logit fit cannot tell the types apart, so it leaves {', '.join(names)} open: types "
                f"coincide, one has no share, or the histories are too short. Use {fewer}, or more data.",
                names,
            )
        if not (
            converged and np.isfinite(self.hessian).all() and (np.linalg.eigvalsh(self.hessian) > 0).all()
        ):
            self.hessian = None
            names = self._involved(np.hstack([self.standard_basis, self._flat]))
            return "The logit fit found no maximum. Check the features, or declare some as known.", names
        names = self._involved(self._flat)
        if names:
            return (
                f"The logit fit is not identified in {', '.join(names)}: other values give the same choice "
                f"probabilities in all visited states. Drop {self._flat.shape[1]} of these, or declare as "
                "many known.",
                names,
            )
        return None, ()

    def fit(self) -> LogitFit:
        """Maximise the likelihood."""
        model = self.model
        nonlinear = [
            model.parameters.index(x) for x in names_of_kind(model, Kind.BOUNDED) if x not in model.known
        ]
        if (start := first_estimate(model, self.counts)) is None:
            start = first_values(self.standardisation, nonlinear, self._given)
        fit = self._fit_from(start, nonlinear, search=True)
        return self._with_rivals(self._profiled(nonlinear) if nonlinear else fit)

    def _with_rivals(self, fit: LogitFit) -> LogitFit:
        """Add the other maxima of a model with types that fit about as well as this one."""
        if not (self._types and self._types.others and self.hessian is not None):
            return fit
        found = confirmed(self._evaluate, self.standard_basis, self._total, fit.loglik, self._types.others)
        leaves = self.model.nonlinear.parameters if self.model.nonlinear else ()
        rivals = [
            Rival(loglik, self.standardisation.original(theta))
            for loglik, theta in found
            if all(leaf.low <= theta[fit.parameters.index(leaf.name)] <= leaf.high for leaf in leaves)
        ]
        solutions = np.vstack([fit.solutions, *(rival.theta for rival in rivals)])
        return replace(fit, solutions=solutions, _rivals=tuple(rivals))

    def _trace(self, nonlinear: list[int]) -> Profile:
        """Trace the profile from the last fit, and suit the Parameters' steps to its maximum."""
        profile = Profile(
            self.standardisation, self._gradient, self._total, nonlinear, self._theta, self.standard_basis
        )
        for index, axis in profile.axes.items():
            self._spread[index] = 1 / axis.width(profile.best.theta[index])
        return profile

    def _profiled(self, nonlinear: list[int]) -> LogitFit:
        """Fit the `nonlinear` parameters too, after a fit that held them.

        If their profiles have one clear maximum, all parameters are then fitted together from there.
        Otherwise the nonlinear ones stay at the profile's best point, and the fit gives the reason and no
        standard errors.
        """
        profile = self._trace(nonlinear)
        if self._types:  # whose best start may be another at these values
            self._fit_from(profile.best.standard, nonlinear, search=True)
            if np.abs((self._theta - profile.best.standard) * self._spread).max() > _MOVED:
                profile = self._trace(nonlinear)
        self.profile = profile
        doubts, names = profile.doubts(), self.model.parameters
        solutions = np.array([point.theta for point in profile.solutions()])
        if not doubts:
            with suppress(SolveError):
                fit = self._fit_from(profile.best.standard, [])
                if not {names[index] for index in nonlinear} & set(fit.undetermined):
                    notes = [
                        Caution(f"the likelihood is far from normal in {names[i]}, so its error misleads.")
                        for i in nonlinear
                        if not profile.follows(i, fit.se[i], 0.95)
                    ]
                    return replace(fit, _notes=(*fit._notes, *notes, *profile.rounding_notes()))
            doubts = {
                i: f"The data hardly determine {names[i]}, given the other parameters." for i in nonlinear
            }
        fit = self._fit_from(profile.best.standard, nonlinear)
        free = np.array([name not in self.model.known for name in names])
        covariance = np.where(np.outer(free, free), np.nan, 0.0)
        problem = " ".join([*([fit.problem] if fit.problem else []), *doubts.values()])
        lost = (*fit.undetermined, *(names[index] for index in doubts))
        return replace(
            fit,
            se=np.diag(covariance).copy(),
            covariance=covariance,
            problem=problem,
            undetermined=lost,
            solutions=solutions,
            _notes=(*fit._notes, *profile.rounding_notes()),
        )

    def fit_from(self, theta: np.ndarray, held: list[int], search: bool = False) -> LogitFit:
        """Return the maximum near `theta`, with some parameters `held`. A `search` tries several starts."""
        return self._fit_from(self.standardisation.standard(theta), held, search)

    def _fit_from(self, theta: np.ndarray, held: list[int], search: bool = False) -> LogitFit:
        """Do the work of `fit_from`, where `theta` is standardised, and keep the shape at the maximum."""
        model = self.model
        self._free = ~np.isin(model.parameters, [*model.known, *(model.parameters[i] for i in held)])
        self._in_payoffs = self._free & are_of_kind(model, Kind.COEFFICIENT, Kind.BOUNDED)
        information, converged = self._find_directions(theta), False
        if not np.isfinite(self._evaluate(theta)[0]):
            raise InputError(
                "The known coefficients give an observed choice a probability of zero under the logit. "
                "Check their values and the units of their features."
            )
        if self._types and search:
            theta = self._types.best(self._evaluate, theta, self.standard_basis, information)
        exact = self._exact_curvature if isinstance(self._solver, StaticLogit) else None
        # The directions depend on theta, so Newton's method runs again if it stopped short, or if more
        # directions matter where it stopped.
        for _ in range(_MOST_RESTARTS):
            rank = self.standard_basis.shape[1]
            theta, converged = maximise(self._evaluate, self.standard_basis, theta, exact=exact)
            self._terms.check(theta)
            information = self._find_directions(theta)
            saturated = (np.linalg.eigvalsh(information) < _SATURATED).any()
            if self.standard_basis.shape[1] <= rank and (converged or saturated):
                break
        hessian = exact(theta) if exact else curvature(self._evaluate, self.standard_basis, theta)
        self.hessian = self._total * hessian
        self._theta, self._jacobian = theta, self.standardisation.jacobian(theta)
        self.basis, self.flat = self._jacobian @ self.standard_basis, self._jacobian @ self._flat
        problem, undetermined = self._diagnose(information, converged)
        covariance = self._covariance(undetermined)
        loglik = float(self._evaluate(theta)[0] * self._total)
        theta = self.standardisation.original(theta)
        return LogitFit(
            parameters=model.parameters,
            theta=theta,
            se=np.sqrt(np.diag(covariance)),
            loglik=loglik,
            covariance=covariance,
            problem=problem,
            undetermined=undetermined,
            solutions=theta[None],
            _collinear=self.hessian is not None and bool(undetermined),
            _notes=tuple(self._types.notes if self._types else ()),
        )

    def _covariance(self, undetermined: tuple[str, ...]) -> np.ndarray:
        """Return the inverse Hessian in the model's parameters, with NaN where it does not exist."""
        if self.hessian is None:
            return np.where(np.outer(self._free, self._free), np.nan, 0.0)
        covariance = self.basis @ np.linalg.solve(self.hessian, self.basis.T)
        lost = np.isin(self.model.parameters, undetermined)
        covariance[lost] = covariance[:, lost] = np.nan
        return covariance

    @property
    def includes_moves(self) -> bool:
        """Whether the log-likelihood includes moves, as it does where their chances depend on the type."""
        return bool(self.observations.typed and self.observations.typed.includes_moves)

    def loglik_of_choices(self, fit: LogitFit) -> float:
        """Return the part of a fit's log-likelihood that is of the choices, each given all before it."""
        terms, typed = self.observations.terms, self.observations.typed
        if typed and (terms or typed.includes_moves):
            ccp = self._solver.probabilities(self.standardisation.standard(fit.theta))
            return float(typed.weights @ typed.choices_by_unit(ccp, fit.theta))
        return float(fit.loglik - sum(term.weight @ term.log_densities(fit.theta)[:, 0] for term in terms))

    def unit_scores(self, theta: np.ndarray) -> np.ndarray:
        """Return the derivatives in `basis` of each unit's log-likelihood, in a model with hidden types."""
        typed, centre = self.observations.typed, self.standardisation.standard(theta)
        assert typed
        scores = np.empty((len(typed.weights), self.basis.shape[1]))
        for score, step in zip(scores.T, STEP * self.standard_basis.T, strict=True):
            ahead, behind = (
                typed.by_unit(self._solver.probabilities(x), x) for x in (centre + step, centre - step)
            )
            score[:] = (ahead - behind) / (2 * STEP)
        return scores

"""Solves a model from Python: its Emax, choice probabilities, log-likelihood and gradient."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parddc.errors import InputError, SolveError
from parddc.jit.structs import writable
from parddc.likelihood.batch import solve_each
from parddc.likelihood.observations import Given, observations_of
from parddc.likelihood.problem import Likelihood, evaluate
from parddc.linear.matrices.transitions import set_probabilities
from parddc.model.model import Model
from parddc.model.parameters.at_values import model_at
from parddc.model.parameters.draws import Draws
from parddc.shocks.family import Family, ShockMixture

Theta = ArrayLike | Mapping[str, float]

_FAILED = (
    "The Bellman equation could not be solved to tolerance at theta = {}. "
    "Check that payoffs and shocks are of a sensible size."
)


@dataclass(frozen=True, eq=False)
class Solution:
    """A solved model. `emax` and `ccp` have a leading axis for a horizon's periods or a game's players.

    Attributes:
        emax: (states,), the expected value of each state before its shocks are seen.
        ccp: (states, choices), the choice probabilities.
        model: the model that was solved, with any `Parameter` at its value.
        theta: its parameters, in the order of `model.parameters`.
        shocks: their `Mixture` or `LogitMixture`, or None for the logit.
    """

    emax: np.ndarray
    ccp: np.ndarray
    model: Model
    theta: np.ndarray
    shocks: ShockMixture | None


class Solutions(NamedTuple):
    """Holds a model's solutions, with one row a draw. A row is NaN where its draw is not `solved`."""

    ccp: np.ndarray
    emax: np.ndarray
    loglik: np.ndarray
    solved: np.ndarray


class Gradient(NamedTuple):
    """Holds the log-likelihood and its derivatives, which are NaN where it is -inf."""

    loglik: float
    theta: np.ndarray
    weights: np.ndarray  # only differences between them have a meaning, since weights sum to one
    locations: np.ndarray
    scales: np.ndarray


def probabilities_for(model: Model, given: np.ndarray | None, n: int) -> np.ndarray:
    """Return what kernels take for n draws' unknown transitions: the terms at those given, or the mean."""
    if model.transition_prior is None:
        return writable(given) if model.nonlinear and given is not None else np.empty((n, 0))
    mean = model.transition_prior.mean()
    if given is None or not given.shape[1]:
        return np.tile(model.transition_prior.terms(mean), (n, 1))
    if given.shape != (n, len(mean)):
        raise ValueError(f"expected transition probabilities of shape {(n, len(mean))}, not {given.shape}")
    return writable(model.transition_prior.terms(given))


class Solver:
    """Solves one model many times. It has working memory, so give each thread its own.

    `counts` is an array in the model's shape, or the `observed` of what `read_data` returns, but not a table.
    With `prune`, solutions may be NaN wherever the likelihood of the counts does not need them.
    """

    def __init__(self, model: Model, counts: Given = None, *, prune: bool = False) -> None:
        self.model, self._prune = model, prune
        self._observations = observations_of(model, counts)
        self._problems: dict[Family, Likelihood] = {}

    def _problem(self, draws: Draws) -> Likelihood:
        """Return the compiled solver for the family of these draws, with room for their components."""
        family, components = draws.family, draws.locations.shape[-2]
        draws.check_shocks(self.model.n_choices)
        if family not in self._problems or components > len(self._problems[family].cells.weights):
            self._problems[family] = self._observations.likelihood(family, components, self._prune)
        return self._problems[family]

    def gradient(
        self,
        theta: Theta,
        shocks: ShockMixture | None = None,
        *,
        terminal_scale: float = 1.0,
        transition_probabilities: np.ndarray | None = None,
    ) -> Gradient:
        """Return the log-likelihood with its gradient, starting from the last solution."""
        draw = Draws.of(self.model.theta_vector(theta), shocks, self.model.n_choices)
        problem, m = self._problem(draw), draw.weights.size
        cells = problem.cells
        problem.theta[:] = draw.theta[0]
        problem.terminal_scale = terminal_scale
        cells.m = m
        cells.weights[:m] = draw.weights[0]
        cells.scales[:m] = draw.scales[0]
        cells.locations[:m] = draw.locations[0]
        if self.model.transition_prior is not None:
            given = None if transition_probabilities is None else np.atleast_2d(transition_probabilities)
            set_probabilities(problem.system.transitions, probabilities_for(self.model, given, 1)[0])
        loglik = evaluate(problem, True)
        if math.isnan(loglik):
            raise SolveError(_FAILED.format(problem.theta.tolist()))
        parts = (problem.d_theta, cells.d_weights[:m], cells.d_locations[:m], cells.d_scales[:m])
        if loglik == -math.inf:
            return Gradient(loglik, *(np.full(part.shape, np.nan) for part in parts))
        return Gradient(loglik, *(part.copy() for part in parts))

    def solve_many(
        self, draws: Draws, terminal_scale: np.ndarray | None = None, *, chained: bool = False
    ) -> Solutions:
        """Solve at each draw. A row is the same, bit for bit, whatever else is in the batch.

        `chained` rows start from their neighbours' solutions instead: quicker if they are close, and the same
        only to the solver's tolerance.
        """
        model, n, problem = self.model, len(draws.theta), self._problem(draws)
        shape = (n, draws.locations.shape[1])
        is_aligned = draws.weights.shape == draws.scales.shape == draws.locations.shape[:2] == shape
        if draws.theta.shape[1] != model.n_parameters or not is_aligned:
            raise ValueError(f"draws of shapes {[part.shape for part in draws[1:]]} do not fit {model}")
        ccp = np.empty((n, math.prod(model.shape[:-2]), model.n_states, model.n_choices))
        emax, loglik = np.empty(ccp.shape[:-1]), np.empty(n)
        solve_each(
            problem,
            *map(writable, (draws.theta, draws.weights, draws.locations, draws.scales)),
            probabilities_for(model, draws.transition_probabilities, n),
            np.ones(n) * (1.0 if terminal_scale is None else terminal_scale),
            chained,
            ccp,
            emax,
            loglik,
        )
        failed = np.isnan(loglik)
        ccp[failed] = emax[failed] = np.nan
        return Solutions(ccp.reshape(n, *model.shape), emax.reshape(n, *model.shape[:-1]), loglik, ~failed)


def _solve_one(model: Model, counts: Given, theta: Theta, shocks: ShockMixture | None) -> Solutions:
    """Solve at one point, in the cells that the counts need, and raise `SolveError` if that fails."""
    vector = model.theta_vector(theta)
    solutions = Solver(model, counts, prune=True).solve_many(Draws.of(vector, shocks, model.n_choices))
    if not solutions.solved[0]:
        raise SolveError(_FAILED.format(vector.tolist()))
    return solutions


@singledispatch
def solution_of(model: Model, theta: Theta, shocks: ShockMixture | None, near: ArrayLike | None) -> Solution:
    """Do the work of `solve`, which differs for a game."""
    if near is not None:
        raise InputError("near chooses among a game's equilibria, but one agent's problem has one solution.")
    theta = model.theta_vector(theta)
    model = model_at(model, theta)
    solutions = _solve_one(model, None, theta, shocks)
    return Solution(solutions.emax[0], solutions.ccp[0], model, theta, shocks)


def solve(
    model: Model, theta: Theta, shocks: ShockMixture | None = None, near: ArrayLike | None = None
) -> Solution:
    """Solve the agent's problem. It raises `SolveError` if that cannot be done to tolerance.

    Args:
        model: a `Model`.
        theta: a sequence in the order of `model.parameters`, or a dictionary that may omit the known ones.
        shocks: a `Mixture` or a `LogitMixture`; by default the logit's shocks.
        near: in a game, probabilities (players, states, choices) whose nearest equilibrium is wanted. By
            default it is the one that Newton's method reaches from the game's anchor, or from equal chances.

    Returns:
        A `Solution`, with the choice probabilities `ccp` and the states' expected values `emax`.

    Example:
        >>> solution = parddc.solve(parddc.rust(states=3, discount=0), {"theta0": 2, "theta1": -1})
        >>> solution.ccp.round(2).tolist()
        [[0.73, 0.27], [0.5, 0.5], [0.27, 0.73]]
    """
    return solution_of(model, theta, shocks, near)


def log_likelihood(model: Model, counts: Any, theta: Theta, shocks: ShockMixture | None = None) -> float:
    """Return the log-likelihood of the choices, given their states.

    Args:
        model: a `Model`.
        counts: how often each choice was made in each state, in `model.shape`. They need not be whole.
            Or a DataFrame, a path or what `read_data` returned, as hidden types need.
        theta: a sequence in the order of `model.parameters`, or a dictionary that may omit the known ones.
        shocks: a `Mixture` or a `LogitMixture`; by default the logit's shocks.

    Returns:
        The sum of counts times log choice probabilities; -inf if an observed choice's is below 1e-280.
        Measurements add the log densities of their observed values.
        With hidden types, the sum over units of the log of their likelihood's mean over types. That
        includes any moves whose chances depend on the type, which a model without types leaves out.

    Example:
        >>> round(parddc.log_likelihood(parddc.rust(states=2), [[6, 1], [1, 2]], [0, 0]), 3)  # 10 log(1/2)
        -6.931
    """
    from parddc.data.reading import with_data  # slow to import

    model, data = with_data(model, counts)
    for each in model.measurements:
        if (sd := each.sd(model.parameters, model.theta_vector(theta))) <= 0:
            raise InputError(f"theta: {each.sd_name} must be positive, but it is {sd:g}.")
    return float(_solve_one(model, data.observed, theta, shocks).loglik[0])

"""Fits a game's logit by efficient pseudo-likelihood (Dearing and Blevins, 2025), which gives the anchor.

The *anchor* is the choice probabilities from which every later search for an equilibrium starts.

Each round linearises v = Phi(v) in v and theta at the last estimates. The values are then linear in theta, so
the likelihood is a static logit's, which is concave. A fixed point is an equilibrium at which the full
likelihood has no slope. The first round holds rivals at the data's frequencies, which gives the two-step
estimate. Climbing the full likelihood from there instead often meets parameters that have no equilibrium
nearby.
"""

import logging
from typing import NamedTuple, cast

import numpy as np
from scipy.special import log_softmax

from parddc.games.game import Game
from parddc.games.solving.equations import set_beliefs, set_hessians, set_residual
from parddc.games.solving.jacobian import mean_features
from parddc.games.solving.layout import by_cell, by_player
from parddc.games.solving.linearised import renew_inverses, solve_step
from parddc.games.solving.solver import EquilibriumSolver
from parddc.shocks.logit import LOGIT

_PRIOR_COUNT = 0.5  # added to each choice's count, so that states without data have frequencies
_TOLERANCE = 1e-10  # of the probabilities, between two rounds
_MOST_ROUNDS = 200
_FULL_ROUNDS = 20  # after these, a round goes half way, which ends a cycle between two points
_LINEAR_ACCURACY = 1e-11  # of GMRES, which is finer than that tolerance
_SECOND_ACCURACY = 1e-7  # asked for if GMRES cannot reach the first

# Newton's method on the static logit
_MOST_LOGIT_STEPS = 50
_LONGEST_STEP = 5.0  # in log odds
_MOST_HALVINGS = 30  # of a step that lowers the likelihood
_ROUNDING = 1e-12  # relative: a smaller fall of the log-likelihood does not count
_FLAT = 1e-11  # of the largest curvature: a direction with less is not identified, and is left alone

_TINY = 1e-300  # stands for zero under a logarithm or in a divisor


class Estimate(NamedTuple):
    """Holds where the rounds ended, and whether they had stopped moving."""

    theta: np.ndarray
    ccp: np.ndarray
    settled: bool


def _log_probabilities(game: Game, values: np.ndarray) -> np.ndarray:
    return log_softmax(np.where(game.available, values, -np.inf), axis=-1)


def _static_logit(game: Game, counts: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the change of the parameters that maximises the likelihood of `values + slopes @ change`.

    `values` are (player, state, choice), and `slopes` has a last axis of parameters. It takes Newton's steps,
    which are capped in length and halved while they lower the likelihood.
    """
    change = np.zeros(slopes.shape[-1])
    if not len(change):
        return change
    seen, visits = counts > 0, counts.sum(axis=-1, keepdims=True)
    logs = _log_probabilities(game, values)
    sizes = np.abs(slopes).max(axis=(0, 1, 2), initial=_TINY)
    for _ in range(_MOST_LOGIT_STEPS):
        chances = np.exp(logs)
        means = np.einsum("ixa,ixap->ixp", chances, slopes)
        scores = (slopes - means[:, :, None]).reshape(counts.size, -1) / sizes
        information = scores.T @ ((visits * chances).reshape(-1, 1) * scores)
        step = np.linalg.pinv(information, _FLAT, hermitian=True) @ (counts.ravel() @ scores)
        length = np.abs(scores[game.available.ravel()] @ step).max()
        if not length > _TOLERANCE / 10:
            break
        step *= min(1, _LONGEST_STEP / length) / sizes
        loglik = counts[seen] @ logs[seen]
        for _ in range(_MOST_HALVINGS):
            logs = _log_probabilities(game, values + slopes @ (change + step))
            if counts[seen] @ logs[seen] >= loglik - _ROUNDING * abs(loglik):
                break
            step /= 2
        change += step
    return change


class _Lineariser:
    """Linearises a game's equations under logit shocks."""

    def __init__(self, game: Game) -> None:
        self._game, self._solver = game, EquilibriumSolver(game, LOGIT, 0)
        self.free = np.array([name not in game.known for name in game.parameters])

    def _solved(self, side: np.ndarray) -> np.ndarray:
        """Return the solution of (I - dPhi / dv) dv = `side` in the game's shape, or NaN if GMRES fails."""
        equations = self._solver.equations
        equations.residual[:] = side
        solved = solve_step(equations, _LINEAR_ACCURACY) or solve_step(equations, _SECOND_ACCURACY)
        return by_player(equations.step, self._game.shape) * (1.0 if solved else np.nan)

    def linearised(
        self, theta: np.ndarray, values: np.ndarray, frozen: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the values one Newton step on, and their slopes in the free parameters.

        They are (player, state, choice) and (player, state, choice, parameter). If `frozen`, rivals keep the
        probabilities that `values` give them, and do not respond.
        """
        solver, equations = self._solver, self._solver.equations
        ccp = np.exp(_log_probabilities(self._game, values))
        equations.payoffs[:] = np.append(theta, 1.0) @ solver.problem.features
        equations.values[:] = by_cell(values)
        equations.frozen = frozen
        set_beliefs(equations, by_cell(ccp))
        set_residual(equations)
        set_hessians(equations)
        renew_inverses(equations)
        values = values + self._solved(equations.residual)
        features = mean_features(self._game, ccp)
        slopes = np.empty((*values.shape, self.free.sum()))
        for column, index in enumerate(np.flatnonzero(self.free)):
            slopes[..., column] = self._solved(by_cell(features[..., index]))
        return values, slopes


def pseudo_likelihood_fit(game: Game, counts: np.ndarray, most_rounds: int = _MOST_ROUNDS) -> Estimate:
    """Fit the logit, from the game's anchor or else the frequencies. One round is the two-step estimate.

    If the rounds do not settle, the first round's estimate is returned.
    """
    lineariser = _Lineariser(game)
    smoothed = (counts + _PRIOR_COUNT) * game.available
    ccp = smoothed / smoothed.sum(axis=-1, keepdims=True) if game.anchor is None else game.anchor
    theta = np.array([game.known.get(name, 0.0) for name in game.parameters])
    values = np.log(np.maximum(ccp, _TINY)) * game.available
    two_step = None
    for number in range(most_rounds):
        ahead, slopes = lineariser.linearised(theta, values, frozen=number == 0)
        if not (np.isfinite(ahead).all() and np.isfinite(slopes).all()):
            break
        change = _static_logit(game, counts, ahead, slopes)
        share = 1.0 if number < _FULL_ROUNDS else 0.5
        theta = theta.copy()
        theta[lineariser.free] += share * change
        values = values + share * (ahead + slopes @ change - values)
        previous, ccp = ccp, np.exp(_log_probabilities(game, values))
        if number and np.abs(ccp - previous).max() < _TOLERANCE:
            return Estimate(theta, ccp, True)
        two_step = two_step or Estimate(theta, ccp, False)
    return two_step or Estimate(theta, ccp, False)


def anchored(game: Game, counts: np.ndarray) -> Game:
    """Return the game with the anchor that these counts give, unless it has one or they are empty."""
    if game.anchor is not None or not counts.any():
        return game
    estimate = pseudo_likelihood_fit(game, counts)
    if not estimate.settled:
        logging.getLogger("parddc").warning(
            "The pseudo-likelihood did not settle on an equilibrium, so equilibria are sought from the "
            "two-step estimate's probabilities. To start elsewhere, use game.replace(anchor=...)."
        )
    return cast(Game, game.replace(anchor=estimate.ccp))

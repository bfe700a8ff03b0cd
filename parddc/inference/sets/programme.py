"""Builds the linear programme whose feasible parameters are the identified set of a binary model.

After Norets and Tang (2014). Let p(x) be the probability of choice 1, t(x) = v_0 - v_1 the threshold that
its shock must pass, and c(x) = E max(shock - t(x), 0). With payoffs u = Z theta,

    t = u_0 - u_1 + beta (G_0 - G_1) Q'        Q = u_0 + beta G_0 Q' + c

where Q' is Q again, or the next period's under a finite horizon. Sort the distinct probabilities, largest
first. Between the thresholds of neighbours i and j lies the mass p_i - p_j, and c depends only on the mean
of that mass. If the mean is a above t_i and b below t_j, then

    t_j - t_i = a + b        c_i - c_j = p_i a + p_j b        a, b >= 0.

This is the usual pair of convexity bounds, in a form that stays well scaled when probabilities are close.
Shocks of mean zero need c >= -t at the first threshold and c >= 0 at the last. One more point, the median,
with p = 1/2 and c + t/2 = log 2, gives them the scale of the logistic distribution.

These constraints describe the set's closure. They allow a = b = 0, an atom that gives one threshold several
probabilities, and so they can fit any probabilities at all. The set itself is empty unless every a and b can
be positive at once.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import expit, logit

from parddc.errors import SolveError
from parddc.model.model import Model
from parddc.outcomes.normalisation import Normalisation

TIE = 1e-9  # log odds this close are equal
ROUNDING = 1e-8  # a parameter that moves no payoff by this much is zero
LEAST_GAP = 1e-7  # as a share of the logistic distribution's gaps between thresholds
# The statuses of scipy.optimize.linprog.
_SOLVED = 0
_INFEASIBLE = 2
_UNBOUNDED = 3


class Vertex(NamedTuple):
    """Holds a solution: the parameters, and p, t and c at each distinct probability, largest first."""

    theta: np.ndarray
    probabilities: np.ndarray
    thresholds: np.ndarray
    surpluses: np.ndarray


class Programme:
    """Holds the constraints for `model` at the probabilities `ccp`. `names` has any added intercept."""

    def __init__(self, model: Model, ccp: np.ndarray) -> None:
        """Build the equations of the module's docstring as one sparse matrix.

        The unknowns are the coefficients of `_values`, Q in each cell, t and c at each distinct probability,
        a and b in each gap between those, a slack, and the floor. The blocks of rows are the equations for t
        and Q, the two for the gaps, c >= -t, the known coefficients, and the median's. Each coefficient is
        measured by the most that it adds to a payoff.
        """
        available = model.available.reshape(-1, 2)
        both = available[:, 0] & available[:, 1]
        log_ccp = np.log(ccp.reshape(-1, 2)[both])
        self._probabilities, group = _distinct(np.append(log_ccp[:, 0] - log_ccp[:, 1], 0.0))
        n = len(self._probabilities)
        pick = sparse.eye_array(n, format="csr")
        member, median = pick[group[:-1]], pick[group[-1:]]

        added = list(Normalisation(model).added)
        self.names = (*model.parameters, *added)
        payoffs, ahead = _values(model, len(added))
        units = np.abs(np.vstack(payoffs)).max(axis=0)
        self._units = np.where(units > 0, units, 1.0)
        u0, u1 = (part / self._units for part in payoffs)
        only_1 = ~available[:, 0]
        follow = sparse.diags_array(1.0 * ~only_1) @ ahead[0] + sparse.diags_array(1.0 * only_1) @ ahead[1]
        base_payoff = np.where(only_1[:, None], u1, u0)  # of choice 0, or of choice 1 where only that is open
        cells = sparse.eye_array(len(both), format="csr")
        step = pick[1:] - pick[:-1]
        gaps = sparse.eye_array(n - 1)
        p_before, p_after = (
            sparse.diags_array(p) for p in (self._probabilities[:-1], self._probabilities[1:])
        )
        ends = pick[[0]]
        rows = [
            # coefficients, Q, t, c, a, b, the slack of c >= -t
            [(u0 - u1)[both], (ahead[0] - ahead[1])[both], -member, None, None, None, None],
            [base_payoff, follow - cells, None, cells[both].T @ member, None, None, None],
            [None, None, step, None, -gaps, -gaps, None],
            [None, None, None, step, p_before, p_after, None],
            [None, None, ends, ends, None, None, -np.ones((1, 1))],
            [_known(model, self._units), *[None] * 6],
            [None, None, median / 2, median, None, None, None],
        ]
        # The last unknown is a floor under every a and b, in halves of the logistic distribution's gaps.
        halves = -np.diff(logit(self._probabilities.clip(1e-300, 1 - 1e-16)))[:, None] / 2
        floor = [None, None, -2 * halves, (p_before + p_after) @ halves, None, None, None]
        rows = [[*row, last] for row, last in zip(rows, floor, strict=True)]
        self._matrix = sparse.block_array(
            [[None if part is None else sparse.coo_array(part) for part in row] for row in rows], format="csc"
        )
        self._right = np.zeros(self._matrix.shape[0])
        self._right[-1] = np.log(2)
        self._t = len(self._units) + len(both)
        self._bounds = np.tile([-np.inf, np.inf], (self._matrix.shape[1], 1))
        self._bounds[self._t + n :, 0] = 0
        self._bounds[len(self._units) - 1, 0] = 0
        self._bounds[-1, 1] = 1

    def feasible(self) -> bool:
        """Return whether any parameters and shocks give the probabilities."""
        cost = np.zeros(len(self._bounds))
        cost[-1] = -1
        found = self._solve(cost, (_SOLVED, _INFEASIBLE))
        return found is not None and found[-1] > LEAST_GAP

    def furthest(self, direction: np.ndarray) -> Vertex | None:
        """Return the point of the set with the largest `direction @ theta`, or None if unbounded."""
        cost = np.zeros(len(self._bounds))
        cost[: len(direction)] = -direction / self._units[: len(direction)]
        found = self._solve(cost / np.abs(cost).max(), (_SOLVED, _UNBOUNDED))
        if found is None:
            return None
        size, n = len(self.names), len(self._probabilities)
        t, c = found[self._t : self._t + 2 * n].reshape(2, n)
        payoffs = np.where(np.abs(found[:size]) < ROUNDING, 0.0, found[:size])
        return Vertex(payoffs / self._units[:size], self._probabilities, t, c)

    def _solve(self, cost: np.ndarray, expected: tuple[int, int]) -> np.ndarray | None:
        """Return the minimiser of `cost`, or None if the programme has the other `expected` status."""
        # Presolve cannot always tell unbounded from infeasible, and the two methods fail on different cases.
        for method, presolve in (("highs-ds", True), ("highs-ds", False), ("highs-ipm", False)):
            result = linprog(
                cost,
                A_eq=self._matrix,
                b_eq=self._right,
                bounds=self._bounds,
                method=method,
                options={"presolve": presolve},
            )
            if result.status in expected:
                return result.x if result.status == _SOLVED else None
        raise SolveError(f"The linear programme of the identified set was not solved: {result.message}")


def _distinct(log_odds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct probabilities of choice 1, largest first, and each cell's place among them."""
    order = np.argsort(log_odds)
    first = np.append(True, np.diff(log_odds[order]) > TIE)
    group = np.empty(len(order), dtype=int)
    group[order] = first.cumsum() - 1
    return expit(-log_odds[order][first]), group


def _values(model: Model, added: int) -> tuple[list[np.ndarray], list[sparse.csr_array]]:
    """Return for each choice A and B such that its values are A @ coefficients + B @ Q.

    The coefficients are theta, an added intercept if the model has none, the shocks' mean before they were
    centred, and the factor s that multiplies known coefficients and terminal values.
    """
    size = model.n_states
    terminal = np.column_stack([model.terminal_features, np.zeros((size, added + 1)), model.terminal_values])
    payoffs, ahead = [], []
    for choice in range(2):
        features = model.features[..., choice, :].reshape(-1, model.n_parameters)
        payoff = np.hstack([features, np.tile([choice] * added + [0, 0], (len(features), 1))])
        steps = [model.discount * matrices[choice] for matrices in model.period_transitions]
        if model.horizon:
            steps *= model.horizon // len(steps)
            payoff[-size:] += steps[-1] @ terminal
            ahead.append(sparse.block_diag(steps, format="csr") @ sparse.eye_array(len(payoff), k=size))
        else:
            ahead.append(steps[0])
        payoffs.append(payoff)
    return payoffs, [sparse.csr_array(matrix) for matrix in ahead]


def _known(model: Model, units: np.ndarray) -> np.ndarray:
    """Return rows that tie each known coefficient to its reported value, s * known + C * the shocks' mean."""
    absorbed = Normalisation(model).matrix[:, 0]
    rows = np.zeros((len(model.known), len(units)))
    for row, (name, value) in zip(rows, model.known.items(), strict=True):
        index = model.parameters.index(name)
        row[[index, -2, -1]] = 1, -absorbed[index], -value
    rows /= units
    return rows / np.abs(rows).max(axis=1, keepdims=True)

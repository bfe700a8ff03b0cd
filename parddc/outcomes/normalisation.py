"""Turns draws to the normalisation in which results are reported.

Sampling holds the intercepts and one coefficient fixed and leaves the shocks' location and scale free.
Reports do the opposite, so that they compare with a logit fit: the shocks have mean zero and the scale of
the logit's, and the parameters are

    s (theta + C E[e]),

where e holds the shocks of choices 1..J less that of choice 0, and s is the scale factor of their family.
Parameters that enter nonlinearly stay as they are.

Column j of C moves a constant from the shock of choice j to its payoff: Z(x, d) C_j = 1{d = j} + c on all
available cells. The constant c may not vary with the state, which would change behaviour in a dynamic
model, but with a finite horizon it may vary with the period. What no column can move stays in the shocks
and is reported as an added intercept.
"""

from collections.abc import Iterator

import numpy as np

from parddc.model.model import Model
from parddc.model.parameters.at_values import model_at
from parddc.model.parameters.draws import Draws
from parddc.model.parameters.kinds import are_coefficients
from parddc.shocks.family import Family
from parddc.support.memory import blocks

# Relative sizes below which something is taken to be rounding.
_RESIDUAL_TOLERANCE = 1e-9  # a residual
_RANK_TOLERANCE = 1e-12  # a singular value of the features
_ZERO_TOLERANCE = 1e-11  # a coefficient of a least-squares fit
_WHOLE_TOLERANCE = 1e-12  # the gap between an entry of C and a whole number


def _centred(features: np.ndarray, indicators: np.ndarray, is_open: np.ndarray) -> Iterator[np.ndarray]:
    """Yield blocks of a matrix with a row for each open choice in each state, and columns of mean zero.

    A row has that choice's `features` (state, choice, parameter), and then its row of `indicators`.
    """
    states, choices = np.nonzero(is_open)

    def rows(block: slice) -> np.ndarray:
        return np.hstack([features[states[block], choices[block]], indicators[choices[block]]])

    # Subtracting a row first makes a constant column exactly zero, where a mean would leave rounding.
    first = rows(slice(1))
    parts = list(blocks(len(states), first.size))
    mean = sum((rows(block) - first).sum(axis=0) for block in parts) / len(states)
    return (rows(block) - first - mean for block in parts)


def _by_layer(model: Model, table: np.ndarray) -> np.ndarray:
    """Return an array in the features' axes as (period or player, row, choice, ...)."""
    rest = table.shape[model.payoff_cells.ndim - 1 :]
    layers = model.available.size // (model.n_states * model.n_choices)
    return table.reshape(-1, layers, model.n_states, *rest).swapaxes(0, 1).reshape(layers, -1, *rest)


def _contrasts(model: Model) -> np.ndarray:
    """Return features and choice indicators side by side, less the constants that leave behaviour alone.

    The columns are the features, and then the indicators of choices 1..J. Each is centred within each period
    or player, and terminal values count as one more period. The result is the triangular factor R of that
    tall matrix, which gives the same least squares, so the matrix is never held whole.
    """
    indicators = np.eye(model.n_choices)[:, 1:]
    periods = zip(
        _by_layer(model, model.features),
        _by_layer(model, model.payoff_cells),
        strict=True,
    )
    tables = [(features, indicators, is_open) for features, is_open in periods]
    if model.horizon is not None:
        tables.append((model.terminal_features[:, None], indicators, np.ones((model.n_states, 1), bool)))
    factor = np.empty((0, model.n_parameters + model.n_choices - 1))
    for table in tables:
        for rows in _centred(*table):
            factor = np.asarray(np.linalg.qr(np.vstack([factor, rows]), mode="r"))
    return factor


def _least_squares(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Regress `targets` on features of any scale, and set coefficients that are only rounding to zero."""
    norms = np.linalg.norm(features, axis=0)
    norms[norms == 0] = 1
    solution = np.linalg.lstsq(features / norms, targets, rcond=_RANK_TOLERANCE)[0]
    solution[np.abs(solution) <= _ZERO_TOLERANCE * np.linalg.norm(targets, axis=0)] = 0
    return solution / norms[:, None]


def _absorption(model: Model, family: Family | None) -> tuple[np.ndarray, np.ndarray]:
    """Return C, and the (J, J) projection L of the shocks' mean gaps on what C cannot move.

    Of the gaps g = E[e], the parameters take up C g, and L g stays in the shocks. L makes those remaining
    means as small as can be. If the `family` gives choice 0 a shock too, its mean counts as the others do.
    """
    contrasts = _contrasts(model)
    if (nonlinear := model.nonlinear) and not nonlinear.only_discounts:  # C must serve at all their values
        others = (_contrasts(model_at(model, point)) for point in nonlinear.trials()[:2])
        contrasts = np.vstack([contrasts, *others])
    features, indicators = np.hsplit(contrasts, [model.n_parameters])
    size = _RESIDUAL_TOLERANCE * max(1.0, float(np.linalg.norm(indicators)))
    # Choices may share an intercept, so ask which combinations of indicators the features span.
    _, singular, directions = np.linalg.svd(indicators - features @ _least_squares(features, indicators))
    missing = directions[: np.count_nonzero(singular > size)]
    left = missing.T @ missing
    if family and not family.unshocked:
        # Centred means with gaps g have the squared norm g' (I + 1 1')^-1 g. Project in that metric.
        spread = missing @ (np.eye(len(left)) + 1)
        left = spread.T @ np.linalg.solve(spread @ missing.T, missing)
    left = np.round(left, 13)  # so that a row that is only rounding adds no intercept
    targets = indicators - indicators @ left
    # Leave the known coefficients alone, except in the columns that cannot be fitted without them.
    free = features * [name not in model.known for name in model.parameters]
    matrix = _least_squares(free, targets)
    failed = np.linalg.norm(features @ matrix - targets, axis=0) > size
    matrix[:, failed] = _least_squares(features, targets[:, failed])
    whole = np.round(matrix)
    return np.where(np.abs(matrix - whole) <= _WHOLE_TOLERANCE * np.abs(whole), whole, matrix), left


def scale_factor(draws: Draws) -> np.ndarray:
    """Return the scale factor s of each draw, which is one for the logit."""
    return draws.marginals.scale_factors() if draws.family.scale_factor else np.ones(len(draws.theta))


class Normalisation:
    """Turns draws of one model to the reported normalisation. Each row depends on its own draw alone.

    `matrix` is C (parameters, choices - 1). The column of a choice without an intercept is zero, unless it
    shares one with other choices. `added` has the quantity that reports each missing one, and its choice.
    `left` is the projection of the shocks' mean gaps on what C cannot move.
    `own_units` is whether the model sets the scale of payoffs itself, by a known slope or terminal values.
    """

    def __init__(self, model: Model, family: Family | None = None) -> None:
        self.matrix, self.left = _absorption(model, family)
        self._scaled = are_coefficients(model)
        held = [model.parameters.index(name) for name in model.known]
        rows = self.matrix[held]
        known = np.array(list(model.known.values()), dtype=float) * self._scaled[held]
        # The part of the known values that no shift of the shocks' means can give is what sets a scale.
        slopes = known - rows @ np.linalg.lstsq(rows, known)[0] if len(known) else known
        self.own_units = bool(
            np.ptp(model.terminal_values) or (abs(slopes) > _RESIDUAL_TOLERANCE * abs(known)).any()
        )
        self.added: dict[str, int] = {}
        for choice in np.flatnonzero(self.left.any(axis=1)) + 1:
            name = f"intercept_{choice}"
            while name in model.parameters:
                name += "_added"
            self.added[name] = int(choice)

    def __call__(self, raw: Draws) -> tuple[Draws, np.ndarray, dict[str, np.ndarray]]:
        """Return the reported draws, s, and the added intercepts, which remain the means of their shocks."""
        scale = scale_factor(raw)
        # Plain loops add in one order; BLAS would round a row differently from one batch to the next.
        means = np.zeros((len(scale), raw.locations.shape[2]))
        for k in range(raw.weights.shape[1]):
            weight = raw.weights[:, k, None]
            means += np.where(np.isnan(weight), 0, weight * raw.locations[:, k])
        gaps = raw.family.gaps(means)
        theta, left = np.array(raw.theta, dtype=float), np.zeros_like(gaps)
        for j in range(gaps.shape[1]):
            theta += gaps[:, j, None] * self.matrix[:, j]
            left += gaps[:, j, None] * self.left[:, j]
        draws = raw._replace(
            theta=np.where(self._scaled, scale[:, None] * theta, raw.theta),
            locations=scale[:, None, None] * (raw.locations - (means - raw.family.means(left))[:, None]),
            scales=scale[:, None] * raw.scales,
        )
        return draws, scale, {name: scale * left[:, choice - 1] for name, choice in self.added.items()}

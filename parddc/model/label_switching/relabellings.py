"""Finds the label switching of hidden types: the permutations that other parameter values would undo.

With u_s(theta) the payoffs of type s, an order r is a relabelling if the types that it exchanges have the
same choices and transitions, and some affine map gives u_s(theta') = u_r[s](theta) for every s and theta.
It must do the same to the mean of each measurement.

`states_by_type` is the array (type, combination of the observed variables) of states. A `real` cell is an
available choice in a possible state. `held` has the values of the parameters that are not estimated.
"""

from collections.abc import Iterator, Mapping
from itertools import permutations
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from parddc.model.label_switching.measured_means import MeanMaps, order_by_means
from parddc.model.model import Model
from parddc.model.parameters.at_values import model_at
from parddc.model.parameters.kinds import are_coefficients
from parddc.model.parts.hidden_types import HiddenTypes
from parddc.model.parts.possible import real_by_period, real_cells
from parddc.model.states.continuous import observed_points

_EXACT = 1e-9  # a relative residual below this is rounding
_ROUNDING = 1e-12  # between two numbers that the user's functions should have made equal

_same_moves: WeakKeyDictionary[Model, np.ndarray] = WeakKeyDictionary()


class Relabelling(NamedTuple):
    """Maps the parameters: at `matrix @ theta + shift`, type s is what `order[s]` was at theta."""

    order: list[int]
    matrix: np.ndarray
    shift: np.ndarray


def _types(model: Model) -> HiddenTypes:
    assert model.types
    return model.types


def same_moves(model: Model) -> np.ndarray:
    """Return, by (type, type), whether the two move alike after every choice that both can make."""
    if model not in _same_moves:
        states, real = _types(model).states_by_type, real_cells(model.available, model.possible)
        real = real_by_period(real, len(model.period_transitions))
        same = np.ones((len(states),) * 2, dtype=bool)
        # Two rows are taken as equal if they give the same means to random functions of the observed state.
        probes = np.random.default_rng(0).uniform(-1, 1, (model.n_states, 2))[_types(model).twins[:, 0]]
        for matrices, rows in zip(model.given_transitions, real, strict=True):
            for matrix, used in zip(matrices, rows.T, strict=True):
                means = (matrix @ probes)[states]
                for s, t in zip(*np.triu_indices(len(states), 1), strict=True):
                    gaps = abs(means[s] - means[t])[used[states[s]] & used[states[t]]]
                    same[s, t] = same[t, s] = same[s, t] and not (gaps > _ROUNDING).any()
        _same_moves[model] = same
    return _same_moves[model]


def payoff_factors(model: Model, weights: np.ndarray | None = None) -> np.ndarray:
    """Return a QR factor (type, row, column) of each type's features over all cells.

    It has few rows, but the same inner products within and between types as the features. Its columns are the
    parameters, and then a constant for each choice. `weights` are by ([period,] state).
    """
    states, real = _types(model).states_by_type, real_cells(model.available, model.possible)
    roots = real * (1.0 if weights is None else np.sqrt(weights)[..., None])
    constants = np.broadcast_to(np.eye(model.n_choices), (*model.shape[-2:], model.n_choices))
    terminal = np.pad(model.terminal_features, [(0, 0), (0, model.n_choices)])
    if model.possible is not None:
        terminal = terminal * model.possible[-1:].T
    factor = np.hstack(list(terminal[states]))
    features = model.features.reshape(-1, *model.features.shape[-3:])
    for table, root in zip(features, roots.reshape(features.shape[:-1]), strict=True):
        cells = np.concatenate([table, constants], axis=-1) * root[..., None]
        rows = np.concatenate(list(cells[states]), axis=-1).reshape(-1, factor.shape[1])
        factor = np.asarray(np.linalg.qr(np.vstack([factor, rows[rows.any(axis=1)]]), mode="r"))
    return np.array(np.hsplit(factor, len(states)))


def _odds_map(model: Model, order: list[int]) -> np.ndarray:
    """Return the matrix that takes theta to the log odds of the permuted types, and keeps all else."""
    columns, matrix = _types(model).columns(model.parameters), np.eye(model.n_parameters)
    # The first type's log odds are zero, before the permutation and again after it.
    by_type = np.concatenate([np.zeros((1, *matrix[columns[0]].shape)), matrix[columns]])[order]
    matrix[columns] = by_type[1:] - by_type[0]
    return matrix


def _payoffs_at(model: Model, theta: np.ndarray) -> list[np.ndarray]:
    """Return the payoffs (..., state, choice) and the terminal values (state, 1) of a nonlinear model."""
    assert model.nonlinear
    values = np.append(0.0, model.nonlinear.tape([theta[-len(model.nonlinear.parameters) :]]))
    arrays = zip(model.feature_nodes(), (model.features, model.terminal_features), strict=True)
    payoffs, terminal = (np.where(nodes > 0, values[nodes], numbers) @ theta for nodes, numbers in arrays)
    return [payoffs, terminal[:, None]]


def _exchanges_payoffs(model: Model, each: Relabelling, theta: np.ndarray) -> bool:
    """Return whether a map gives each type another's payoffs at `theta`, but for a constant by choice."""
    states, real = _types(model).states_by_type, real_cells(model.available, model.possible)
    last = np.ones((model.n_states, 1), bool) if model.possible is None else model.possible[-1:].T
    sides = _payoffs_at(model, theta), _payoffs_at(model, each.matrix @ theta + each.shift)
    for old, new, is_real in zip(*sides, (real, last), strict=True):
        gaps = np.ma.array(
            new[..., states, :] - old[..., states[each.order], :], mask=~is_real[..., states, :]
        )
        spreads = gaps.reshape(-1, gaps.shape[-1]).std(axis=0).filled(0.0)
        if not (spreads <= 1e3 * _EXACT * np.abs(old * is_real).max()).all():
            return False
    return True


def _alike_but_for_payoffs(model: Model) -> np.ndarray:
    """Return, by (type, type), whether the two have the same moves, choices and terminal values."""
    states, real = _types(model).states_by_type, real_cells(model.available, model.possible)
    terminal = model.terminal_values[states]
    alike = same_moves(model).copy()
    for s, t in np.ndindex(alike.shape):
        alike[s, t] &= np.array_equal(real[..., states[s], :], real[..., states[t], :])
        alike[s, t] &= np.allclose(terminal[s], terminal[t], rtol=_ROUNDING, atol=0)
    return alike


def _nearest(model: Model, held: Mapping[str, float], constants: bool) -> Iterator[tuple[Relabelling, bool]]:
    """Yield, for each order but the identity, the map that comes nearest to it, and whether it is exact.

    The change of the payoffs that the order asks for is regressed on the features of the free coefficients.
    If that leaves a residual and `constants` is true, a constant for each choice joins the regressors.
    """
    alike, size = _alike_but_for_payoffs(model), model.n_parameters
    fixed = np.isin(model.parameters, list(held))
    free = ~fixed & are_coefficients(model)
    values = np.array([held.get(name, 0.0) for name in model.parameters])
    means = MeanMaps(model, held) if model.measurements else None
    linear = model
    if means and model.nonlinear:
        # The payoffs' coefficients are mapped where the types' means agree, and then tried where they do not.
        trial = np.random.default_rng(0).uniform(1, 2, size)
        trial[-len(model.nonlinear.usual) :] = model.nonlinear.usual
        trial = np.where(fixed, values, trial)
        linear = model_at(model, means.evened(trial))
    factors = payoff_factors(linear)
    # There is a column for each free coefficient, and a last one for the payoffs of all the held ones.
    payoffs = np.concatenate([factors[..., :size][..., free], factors[..., :size] @ values[:, None]], axis=-1)
    own = payoffs.reshape(-1, payoffs.shape[-1])
    spans = [own[:, :-1]]
    if constants:
        spans.append(np.hstack([own[:, :-1], np.vstack(list(factors[..., size:]))]))
    norms = [np.maximum(np.linalg.norm(span, axis=0), 1e-300) for span in spans]
    inverses = [np.linalg.pinv(x / norm, 1e-12) / norm[:, None] for x, norm in zip(spans, norms, strict=True)]

    rounding = _EXACT * np.linalg.norm(own, axis=0)
    for order in map(list, list(permutations(range(len(alike))))[1:]):
        matrix, shift = _odds_map(model, order), np.zeros(size)
        # The permutation must leave each held term of the log odds at its value.
        keeps_odds = not matrix[fixed][:, ~fixed].any() and np.allclose((matrix @ values - values)[fixed], 0)
        matrix[fixed] = np.eye(size)[fixed]
        change = payoffs[order].reshape(own.shape) - own
        for span, inverse in zip(spans, inverses, strict=True):
            solution = inverse @ change
            if exact := (np.linalg.norm(span @ solution - change, axis=0) <= rounding).all():
                break
        matrix[np.ix_(free, free)] += solution[: free.sum(), :-1]
        shift[free] = solution[: free.sum(), -1]
        each = Relabelling(order, matrix, shift)
        exact = bool(exact and keeps_odds and alike[range(len(order)), order].all())
        if means:
            exact = means.apply(order, matrix, shift) and exact and _exchanges_payoffs(model, each, trial)
        yield each, exact


def relabellings(model: Model, held: Mapping[str, float], constants: bool = False) -> list[Relabelling]:
    """Return the exact relabellings that keep the `held` values, with the identity first.

    With `constants`, payoffs need only agree up to a constant for each choice, which the shocks' means can
    absorb.
    """
    size, order = model.n_parameters, list(range(len(_types(model).states_by_type)))
    others = (each for each, exact in _nearest(model, held, constants) if exact)
    return [Relabelling(order, np.eye(size), np.zeros(size)), *others]


def exchanges(model: Model) -> list[Relabelling]:
    """Return the maps that come nearest to exchanging two types, where no exact relabelling does."""
    inexact = (each for each, exact in _nearest(model, model.known, False) if not exact)
    return [each for each in inexact if sum(old != new for old, new in enumerate(each.order)) == 2]


def usual_order(model: Model) -> tuple[np.ndarray, str]:
    """Return a rule that puts exchangeable types in order, and the rule in words.

    The rule is a matrix (type, parameter). The types are in order if its product with theta ascends.

    The rule is the first of these that tells the types apart: a measurement's mean, a choice's mean payoff, a
    choice's payoff in one state, and the mean terminal value.
    """
    if by_means := order_by_means(model):
        return by_means
    states, real = _types(model).states_by_type, real_cells(model.available, model.possible)
    states = states[:, states[0] < model.n_states - observed_points(model.states)]
    real = real.reshape(-1, *model.shape[-2:])
    features = model.features.reshape(*real.shape, -1)
    for centred in (False, True):
        for choice, name in enumerate(model.choices):
            cells = features[:, :, choice][:, states] * real[:, :, choice][:, states, None]
            sizes = np.abs(cells).max(axis=(0, 1, 2))
            if not centred:
                rows, words = cells.mean(axis=(0, 2)), f"the mean payoff of {name!r} over all states"
            else:  # the differences cancel in the mean, so the first cell with any decides
                differs = (np.ptp(cells, axis=1) > _EXACT * sizes).any(axis=-1)
                period, state = np.unravel_index(differs.argmax(), differs.shape)
                rows = cells[period, :, state]
                words = f"the payoff of {name!r} in the first state where it differs"
            if (np.ptp(rows, axis=0) > _EXACT * sizes).any():
                return rows, words
    return model.terminal_features[states].mean(axis=1), "the mean terminal value"

"""Restates features that depend on a `Parameter`, so that their size and level do not move with it.

A feature such as wage ** power grows by orders of magnitude along the power, at a rate that the wage's units
set. Its coefficient must shrink to match, and the intercepts must make up for its level. So at each value of
the Parameters, such a feature z is split by least squares over the visited cells:

    z = a constant + sum over a of level[a] * feature[a] + standardised feature / factor.

The features a are those of the *absorbing* coefficients: intercepts and dummies. The factor gives the
standardised feature a mean square of one. The constant changes no choice. So the model's own coefficients
theta give the same choices as the standardised coefficients

    theta[z] / factor        and        theta[a] + sum over z of level[a] * theta[z].

A change of units multiplies z by a function of the Parameters, and may add another. It leaves the
standardised model as it is, and with it every fit and default prior that is worked out there.

Where rounding swamps a feature's variation, standardising would blow up noise. So the factor includes a
*fade*, which falls from one to zero there. A `Tape` lists expressions of the Parameters as numbered *nodes*.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.structs import Indices, Matrix, indices, writable, zeros
from parddc.likelihood.nonlinear.expressions import Program, new_program, run, run_back
from parddc.model.model import Model
from parddc.model.parameters.kinds import are_coefficients
from parddc.model.parts.possible import real_cells
from parddc.model.symbolic.expressions import CONSTANT, Expression, made
from parddc.model.symbolic.tape import Tape
from parddc.outcomes.normalisation import Normalisation

_NOISE = 1e-13  # of a feature's level: several hundred times the rounding of one operation
_UNDERFLOW = 1e-150  # the square of a smaller variation is hardly representable
_FADING = 800.0  # exp(-800) is exactly zero in double precision
_INTACT = 0.99  # a feature that has faded below this is lost: it then varies by under 3e-11 of its level
_RANK_TOLERANCE = 1e-10  # a relative singular value of the absorbing features that is only rounding
_NEGLIGIBLE = 1e-12  # a weight of a projection that is only rounding


class Terms(NamedTuple):
    """Names coefficients by what a standardisation does with them."""

    scaled: tuple[str, ...] = ()  # their features are centred and scaled
    absorbing: tuple[str, ...] = ()  # they take up the levels of those features
    centred: tuple[str, ...] = ()  # their features are only centred, as that of a known coefficient must be

    @property
    def restated(self) -> tuple[str, ...]:
        """The coefficients whose values differ between the two models."""
        return (*self.scaled, *self.absorbing)


class _Cells(NamedTuple):
    """Holds the rows of a model's features and then of its terminal features, as it was given them."""

    values: np.ndarray  # (row, parameter), which are zero where there is an expression
    nodes: np.ndarray  # (row, parameter): 1 + the node of the expression, or 0
    real: np.ndarray  # whether the row is ever used
    terminal: np.ndarray  # whether it is a terminal value
    visits: np.ndarray


class _StandardFeature(NamedTuple):
    """Holds the parts of one standardised feature. Each entry is a number or an expression."""

    feature: np.ndarray  # standardised, by row
    factor: Any
    fade: Any  # 1, but where rounding swamps the feature
    levels: list[Any]  # by absorbing coefficient


@kernel
def _evaluate(program: Program, points: Matrix, nodes: Indices, found: Matrix) -> None:
    """Run the program at each row of `points`, and put the values of `nodes` in that row of `found`."""
    for row in range(len(points)):
        for i in range(points.shape[1]):
            program.values[i] = points[row, i]
        run(program)
        for i in range(len(nodes)):
            found[row, i] = program.values[nodes[i]]


def node_values(tape: Tape, nodes: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Return these nodes' values for each row of theta. A row does not depend on the others, bit for bit."""
    found = zeros(len(theta), nodes.size)
    _evaluate(new_program(tape), writable(theta[:, -len(tape.parameters) :]), indices(nodes.ravel()), found)
    return found.reshape(len(theta), *nodes.shape)


@dataclass(frozen=True, eq=False)
class Standardisation:
    """Maps between the parameters of a standardised `model` and those of its `source`.

    Both have the same names, and the same values but for the coefficients in `terms`.
    """

    source: Model
    model: Model
    terms: Terms
    _tape: Tape | None = None
    _nodes: np.ndarray | None = None  # (feature, its factor, its fade and then its levels)

    @property
    def is_identity(self) -> bool:
        """Whether there was nothing to standardise."""
        return self._tape is None

    def _indices(self, names: Iterable[str]) -> list[int]:
        return [self.model.parameters.index(name) for name in names]

    @property
    def _features(self) -> list[int]:
        """The indices of the coefficients whose features are standardised."""
        return self._indices([*self.terms.scaled, *self.terms.centred])

    def _parts(self, rows: np.ndarray) -> np.ndarray:
        """Return each feature's factor, fade and levels (row, feature, part) at rows of parameters."""
        if self._tape is None or self._nodes is None:
            return np.empty((len(rows), 0, 2))
        return node_values(self._tape, self._nodes, rows)

    def original(self, standard: np.ndarray) -> np.ndarray:
        """Return the model's own parameters, from one vector or from rows of standardised ones."""
        if self.is_identity:
            return standard.copy()
        rows = np.array(standard, dtype=float, ndmin=2)
        parts, absorbing = self._parts(rows), self._indices(self.terms.absorbing)
        for k, index in enumerate(self._features):
            rows[:, index] *= parts[:, k, 0]
            rows[:, absorbing] -= parts[:, k, 2:] * rows[:, [index]]
        return rows.reshape(np.shape(standard))

    def standard(self, theta: np.ndarray) -> np.ndarray:
        """Invert `original`. A feature that has faded away gets a coefficient of zero."""
        if self.is_identity:
            return theta.copy()
        rows = np.array(theta, dtype=float, ndmin=2)
        parts, absorbing = self._parts(rows), self._indices(self.terms.absorbing)
        for k, index in enumerate(self._features):
            rows[:, absorbing] += parts[:, k, 2:] * rows[:, [index]]
            rows[:, index] /= np.where(parts[:, k, 0] > 0, parts[:, k, 0], np.inf)
        return rows.reshape(np.shape(theta))

    def lost(self, theta: np.ndarray) -> list[str]:
        """Name the coefficients whose features double precision cannot resolve at these Parameters."""
        intact = _are_intact(self._parts(theta[None])[0])
        return [name for name, yes in zip(self.terms.scaled, intact, strict=False) if not yes]

    def jacobian(self, standard: np.ndarray) -> np.ndarray:
        """Return the derivatives (original, standardised) of `original` at one point."""
        jacobian = np.eye(len(standard))
        if self._tape is None or self._nodes is None:
            return jacobian
        program, count = new_program(self._tape), len(self._tape.parameters)
        program.values[:count] = standard[-count:]
        run(program)

        def gradient(node: int) -> np.ndarray:
            program.slopes[:] = 0.0
            program.slopes[node] = 1.0
            run_back(program)
            return np.r_[np.zeros(len(standard) - count), program.slopes[:count]]

        for index, (factor, _, *levels) in zip(self._features, self._nodes, strict=True):
            jacobian[index] = program.values[factor] * jacobian[index] + standard[index] * gradient(factor)
            coefficient = program.values[factor] * standard[index]
            for other, level in zip(self._indices(self.terms.absorbing), levels, strict=True):
                jacobian[other] -= program.values[level] * jacobian[index] + coefficient * gradient(level)
        return jacobian

    def standard_steps(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return what small steps from `theta`, one or in rows, are in the standardised parameters."""
        jacobian, changes = self.jacobian(self.standard(theta)), np.array(steps, dtype=float)
        # Each row of the Jacobian involves only parameters that are solved for before it.
        for index in (*self._features, *self._indices(self.terms.absorbing)):
            others = np.where(np.arange(len(theta)) == index, 0.0, jacobian[index])
            changes[..., index] = (changes[..., index] - changes @ others) / jacobian[index, index]
        return changes

    def along(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return `theta + steps` to first order, on paths that are straight in the standardised parameters.

        The likelihood's ridge is sharply curved in the model's own, so even a short straight step leaves it.
        """
        if self.is_identity:
            return theta + steps
        return self.original(self.standard(theta) + self.standard_steps(theta, steps))


def _are_intact(parts: np.ndarray) -> np.ndarray:
    """Return whether each factor, with its fade after it on the last axis, can be trusted."""
    return (parts[..., 0] > 0) & (parts[..., 1] > _INTACT)


def _cells(model: Model, counts: np.ndarray) -> _Cells:
    """Lay out a model's features by row, with the visits that weigh each row."""
    assert model.nonlinear
    arguments = model.arguments(usual=True)
    real = real_cells(model.available, model.possible)
    visits = counts.sum(axis=-1)
    if model.types:  # the same for all types, so that those which are alike stay alike
        visits = visits[..., model.types.twins].sum(axis=-1)
    visits = visits[..., None] * real
    if arguments["features"].ndim == real.ndim:  # the features serve all periods
        real, visits = real.max(axis=0), visits.sum(axis=0)
    arrays = {"features": (real.ravel(), visits.ravel())}
    if np.ndim(arguments["terminal"]) == 2:  # the terminal states together count as one more period
        last = np.ones(model.n_states, bool) if model.possible is None else model.possible[-1]
        arrays["terminal"] = last, last * visits.sum() / (model.horizon or 1) / last.sum()
    parts = []
    for name, (used, weights) in arrays.items():
        nodes = np.zeros(arguments[name].shape, int)
        if (places := getattr(model.nonlinear, name)).size:
            nodes[tuple(places[:-1])] = places[-1] + 1
        nodes = nodes.reshape(len(used), -1) * used[:, None]
        values = np.where(used[:, None] & (nodes == 0), arguments[name].reshape(nodes.shape), 0.0)
        parts.append((values, nodes, used, np.full(len(used), name == "terminal"), weights))
    return _Cells(*map(np.concatenate, zip(*parts, strict=True)))


def _weighted_sum(weights: np.ndarray, terms: Sequence[Any]) -> Any:
    """Return the weighted sum, added in pairs so that the expression stays shallow and precise."""
    parts = [weight * term for weight, term in zip(weights.tolist(), terms, strict=True) if weight] or [0.0]
    while len(parts) > 1:
        parts = [sum(parts[i : i + 2]) for i in range(0, len(parts), 2)]
    return parts[0]


def _factor_and_fade(
    residuals: list[Any], masses: np.ndarray, means: list[Any], shares: np.ndarray
) -> tuple[Any, Any]:
    """Return the factor that gives residuals a mean square of one, and the fade that it includes.

    The factor is fade / sqrt(V + N), with fade = exp(-_FADING * N / (V + N)). V is the residuals' mean square
    under `masses`. N is that of their rounding, which the groups' `means` set, weighted by their `shares`.
    """
    floors = [_NOISE * mean for mean in means] + [_UNDERFLOW]
    floor_weights = np.r_[shares, 1.0]
    variance = _weighted_sum(masses, [residual * residual for residual in residuals])
    inverse = (variance + _weighted_sum(floor_weights, [floor * floor for floor in floors])) ** -0.5
    noise_share = _weighted_sum(floor_weights, [(floor * inverse) * (floor * inverse) for floor in floors])
    fade = np.exp(-_FADING * noise_share)
    return fade * inverse, fade


def _standard_feature(
    model: Model, cells: _Cells, weights: np.ndarray, terms: Terms, name: str
) -> _StandardFeature:
    """Standardise the feature of the coefficient `name`, by least squares under the rows' `weights`.

    Rows with the same absorbing features form a group, with one fitted value. The terminal rows have a
    constant of their own.
    """
    assert model.nonlinear
    column, real = model.parameters.index(name), cells.real
    absorbing = cells.values[:, [model.parameters.index(other) for other in terms.absorbing]]
    # Pool the cells that are alike in the absorbing features (a group) and in this one too (a kind).
    design = np.column_stack([absorbing, cells.terminal, ~cells.terminal])[real]
    design, groups = np.unique(design, axis=0, return_inverse=True)
    keys = np.column_stack([groups.ravel(), cells.nodes[real, column], cells.values[real, column]])
    keys, kinds = np.unique(keys, axis=0, return_inverse=True)
    group, masses = keys[:, 0].astype(int), np.bincount(kinds.ravel(), weights[real] / weights.sum())
    expressions = model.nonlinear.tape.expressions
    values = np.array([expressions[int(node) - 1] if node else x for _, node, x in keys.tolist()], object)

    shares = np.bincount(group, masses)
    means = [
        _weighted_sum(masses[group == g] / (share or 1.0), values[group == g])
        for g, share in enumerate(shares)
    ]
    # Weighted least squares of the groups' means, as one linear map, since the means are expressions.
    present = np.array([isinstance(mean, Expression) or mean != 0 for mean in means])
    sizes = np.abs(design).max(axis=0) + ~design.any(axis=0)
    design = design / sizes
    solution = np.linalg.pinv(np.sqrt(shares)[:, None] * design, _RANK_TOLERANCE) * np.sqrt(shares) * present
    solution[np.abs(solution) < _NEGLIGIBLE] = 0.0
    levels = [_weighted_sum(row, means) for row in solution]
    # A fitted value that is exactly zero keeps the feature's zeros, which cost the solver nothing.
    reached = np.abs(design @ solution).max(axis=1) > _NEGLIGIBLE
    fitted = [_weighted_sum(row * yes, levels) for row, yes in zip(design, reached, strict=True)]
    residuals = [value - fitted[g] for value, g in zip(values, group, strict=True)]

    factor, fade = _factor_and_fade(residuals, masses, means, shares) if name in terms.scaled else (1.0, 1.0)
    feature = np.zeros(len(real), object)
    feature[real] = np.array([residual * factor for residual in residuals], object)[kinds.ravel()]
    own_levels = [level / size for level, size in zip(levels, sizes.tolist(), strict=True)]
    return _StandardFeature(feature, factor, fade, own_levels[: len(terms.absorbing)])


def _tape_of(model: Model, splits: Sequence[_StandardFeature]) -> tuple[Tape, np.ndarray]:
    """Return one tape for the factor, the fade and the levels of each split, and their nodes."""
    assert model.nonlinear
    rows = [[split.factor, split.fade, *split.levels] for split in splits]
    rows = [[x if isinstance(x, Expression) else made(CONSTANT, float(x)) for x in row] for row in rows]
    tape, nodes = Tape.of([*model.nonlinear.parameters, *(x for row in rows for x in row)])
    return tape, np.array([[nodes[x] for x in row] for row in rows])


def probes(model: Model, held: Mapping[str, float]) -> np.ndarray:
    """Return values (point, Parameter) all over the bounds, with the usual ones first and the `held` kept."""
    assert model.nonlinear
    points = np.vstack([model.nonlinear.usual, model.nonlinear.trials()])
    for index, parameter in enumerate(model.nonlinear.parameters):
        points[:, index] = held.get(parameter.name, points[:, index])
    return points


def standardise(model: Model, counts: np.ndarray, terms: Terms, held: Mapping[str, float]) -> Standardisation:
    """Standardise these `terms`. `held` has the values of any Parameters that are not estimated.

    A feature that does not vary over the visited cells is measured over all cells. If it does not vary there
    either, it is left as it is, and the result's `terms` lack it.
    """
    if not (terms.scaled or terms.centred):
        return Standardisation(model, model, Terms())
    cells, splits = _cells(model, counts), {}
    for name in (*terms.scaled, *terms.centred):
        for weights in filter(np.any, (cells.visits, 1.0 * cells.real)):
            split = _standard_feature(model, cells, weights, terms, name)
            if _are_intact(node_values(*_tape_of(model, [split]), probes(model, held))).any():
                splits[name] = split
                break
    if not splits:
        return Standardisation(model, model, Terms())

    arguments = model.arguments()
    changes: dict[str, Any] = {"outcomes": None}
    for key, rows in (("features", ~cells.terminal), ("terminal", cells.terminal)):
        if rows.any():
            changes[key] = array = arguments[key].astype(object)
            for name, split in splits.items():
                array[..., model.parameters.index(name)] = split.feature[rows].reshape(array.shape[:-1])
    done = Terms(
        tuple(name for name in terms.scaled if name in splits),
        terms.absorbing,
        tuple(name for name in terms.centred if name in splits),
    )
    standard = Model(**arguments | changes)
    return Standardisation(model, standard, done, *_tape_of(model, list(splits.values())))


def candidate_terms(model: Model, held: Iterable[str] = ()) -> Terms:
    """Return the coefficients whose features move with a Parameter not `held`, and all that could absorb."""
    nonlinear = model.nonlinear
    if not (nonlinear and (nonlinear.features.size or nonlinear.terminal.size)):
        return Terms()
    # A measurement's own values determine its parameters so well that no feature moves far with them.
    steady = [*held, *(parameter.name for parameter in nonlinear.parameters if not parameter.is_bounded)]
    # `feature_nodes` gives 0 for a plain number, and otherwise 1 + the node.
    moves = np.r_[False, nonlinear.tape.depends_on_any_but(steady)]
    nodes = np.vstack([each.reshape(-1, model.n_parameters) for each in model.feature_nodes()])
    values = np.abs(np.vstack([model.features.reshape(-1, model.n_parameters), model.terminal_features]))
    dummies = values.any(axis=0) & ((values == 0) | (values == values.max(axis=0))).all(axis=0)
    intercepts = Normalisation(model).matrix.any(axis=1)
    names = np.array(model.parameters)
    # Features that move and yet add up to an intercept must keep their proportions.
    moving = moves[nodes].any(axis=0) & ~intercepts
    absorbing = (dummies | intercepts) & ~nodes.any(axis=0) & are_coefficients(model)
    return Terms(tuple(names[moving].tolist()), tuple(names[absorbing].tolist()))

"""Evaluates a large likelihood by the connected components of its graph of transitions.

No transition leads from one connected component to another. Permanent traits of a unit make them, and in a
static model each state is one. They are packed into *groups*, and a group is a small model of its own. Groups
are solved and differentiated one after another in the same working memory, which then stays in the CPU's
cache. The whole problem's cells are filled only by `fill_cells`.

"Component" alone still means a term of the shocks' mixture.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Protocol
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from parddc.data.histories import Histories
from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, padded
from parddc.jit.structs import Matrix, Struct, Vector, zeros
from parddc.jit.team import Parts, share
from parddc.jit.vectors import fill
from parddc.likelihood.compiled import has_infinite_horizon, new_likelihood
from parddc.likelihood.problem import Likelihood, add_terms
from parddc.model.model import Model
from parddc.model.parts.cell_arrays import has_products
from parddc.shocks.cells import new_cells
from parddc.shocks.family import Family

# Sizes are in cells times choices, and are rules of thumb for what fits in a CPU's cache.
LEAST_SIZE = 200_000  # of a model that is worth dividing
GROUP_SIZE = 8000  # the aim for a group
_LEAST_GROUPS = 8  # a model is left whole unless it has this many times the states of its largest group
_MOST_GROUPS = 256  # each takes about 20 ms to lay out, so a very large model gets larger groups

_groups: WeakKeyDictionary[object, list[tuple[np.ndarray, Model]]] = WeakKeyDictionary()


class _Group(Struct):
    """Holds one group's problem, and where its results are added."""

    whole: Likelihood
    own: Likelihood
    sums: Vector  # of its part: the log-likelihood, then derivatives in theta and in each component


class _Part(Struct):
    """Holds the groups that one thread evaluates in turn."""

    groups: list[Callable[[int], None]]
    sums: Vector


class _Whole(Struct):
    """Holds the whole problem and its parts."""

    problem: Likelihood
    parts: Parts
    sums: Matrix  # by part


@kernel
def _add_group(group: _Group, gradient: int) -> None:
    """Evaluate one group at the whole problem's parameters, and add its results to its part's sums."""
    whole, own, cells, sums = group.whole, group.own, group.own.cells, group.sums
    cells.m = whole.cells.m
    own.terminal_scale = whole.terminal_scale
    at = 1 + len(own.theta)
    for i in range(len(own.theta)):
        own.theta[i] = whole.theta[i]
    sums[0] += own.evaluate(gradient > 0)
    if gradient:
        for i in range(len(own.theta)):
            sums[1 + i] += own.d_theta[i]
        for k in range(cells.m):
            sums[at] += cells.d_weights[k]
            sums[at + 1] += cells.d_scales[k]
            for j in range(cells.d_locations.shape[1]):
                sums[at + 2 + j] += cells.d_locations[k, j]
            at += 2 + cells.d_locations.shape[1]


@kernel
def _sum_part(part: _Part, gradient: int) -> None:
    fill(part.sums, 0.0)
    for i in range(len(part.groups)):
        part.groups[i](gradient)


@kernel
def _evaluate(whole: _Whole, gradient: bool) -> float:
    """Return the log-likelihood as a sum over the groups, and if asked set its derivatives likewise."""
    problem, cells, sums = whole.problem, whole.problem.cells, whole.sums[0]
    share(problem.team, whole.parts, int(gradient))
    problem.passes += 1
    for part in range(1, len(whole.sums)):
        for i in range(len(sums)):
            sums[i] += whole.sums[part, i]
    if gradient:
        at = 1 + len(problem.theta)
        for i in range(len(problem.theta)):
            problem.d_theta[i] = sums[1 + i]
        for k in range(cells.m):
            cells.d_weights[k], cells.d_scales[k] = sums[at], sums[at + 1]
            for j in range(cells.d_locations.shape[1]):
                cells.d_locations[k, j] = sums[at + 2 + j]
            at += 2 + cells.d_locations.shape[1]
    return add_terms(problem, sums[0], gradient)


class HiddenUnits(Protocol):
    """Is what this module needs of `TypeHistories`, whose types mix within each group."""

    @property
    def first_cells(self) -> np.ndarray:
        """The flat cell of each distinct history's first row."""

    @property
    def histories(self) -> Histories:
        """The units' rows."""

    def attach(
        self, problem: Likelihood, places: np.ndarray, fixed: Mapping[str, float], histories: np.ndarray
    ) -> None:
        """Make a problem mix over the types of these distinct histories."""


def _connected_labels(model: Model, typed: HiddenUnits | None) -> np.ndarray:
    """Return the number of each state's connected component.

    With hidden types, a state is also linked to its twins, and to all states that the same unit was seen in.
    """
    n = model.n_states
    links = sparse.eye_array(n, format="csr")
    if model.discount:
        links = sum((g for period in model.period_transitions for g in period), links)
    if typed:
        assert model.types
        rows = typed.histories
        sources = np.r_[np.arange(n), rows.state]
        targets = np.r_[model.types.twins[:, 0], rows.state[rows.starts][rows.unit]]
        links = links + sparse.csr_array((np.ones(len(sources)), (sources, targets)), (n, n))
    return connected_components(links, directed=False)[1]


def _block(matrix: sparse.csr_array, states: np.ndarray, numbers: np.ndarray) -> sparse.csr_array:
    """Return the transitions among these `states`, which none leaves. `numbers` count within each group."""
    rows = matrix[states]
    return sparse.csr_array((rows.data, numbers[rows.indices], rows.indptr), (len(states),) * 2)


def _group_model(model: Model, states: np.ndarray, numbers: np.ndarray) -> Model:
    """Return the model of one group's `states`. `numbers` gives each state's index within its group."""
    if model.discount:
        transitions = [[_block(g, states, numbers) for g in period] for period in model.period_transitions]
    else:
        transitions = [[sparse.eye_array(len(states), format="csr")] * model.n_choices]
    values, features = model.terminal_values[states], model.terminal_features[states]
    discount: Any = model.discount
    if model.nonlinear and model.nonlinear.discount >= 0:
        discount = model.nonlinear.tape.expressions[model.nonlinear.discount]
    return Model(
        transitions if len(transitions) > 1 else transitions[0],
        model.features[..., states, :, :],
        discount,
        model.parameters,
        available=model.available[..., states, :],
        horizon=model.horizon,
        terminal=(values if values.any() else features) if model.horizon else None,
    )


def _groups_of(model: Model, typed: HiddenUnits | None) -> list[tuple[np.ndarray, Model]]:
    """Return each group's states and model, or no groups if the states do not divide evenly enough."""
    key = typed or model
    if key not in _groups:
        connected = _connected_labels(model, typed)
        sizes = np.bincount(connected) * (model.horizon or 1) * model.n_choices
        group_size = max(GROUP_SIZE, sizes.sum() // _MOST_GROUPS)
        # Connected components are laid end to end, and each joins the group in which it begins.
        labels = ((np.cumsum(sizes) - sizes) // group_size)[connected]
        order = np.argsort(labels, kind="stable")
        members = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
        numbers = np.empty_like(order)
        numbers[order] = np.concatenate([np.arange(len(states)) for states in members])
        is_even = max(map(len, members)) * _LEAST_GROUPS <= model.n_states
        groups = [(states, _group_model(model, states, numbers)) for states in members if is_even]
        # A group's own theta is a copy of the whole's, so its parameters must keep their order.
        _groups[key] = groups if all(small.parameters == model.parameters for _, small in groups) else []
    return _groups[key]


def _mix_within(
    typed: HiddenUnits, model: Model, groups: list[tuple[np.ndarray, Likelihood]], fixed: Mapping[str, float]
) -> None:
    """Give each group's problem the histories that lie in its states."""
    group_of = np.full(model.n_states, -1)
    places = np.zeros((model.horizon or 1, model.n_states), np.uint32)
    for number, (states, own) in enumerate(groups):
        group_of[states], places[:, states] = number, own.places.reshape(len(places), -1)
    homes = group_of[typed.first_cells // model.n_choices % model.n_states]
    for number, (_, own) in enumerate(groups):
        typed.attach(own, places.ravel(), fixed, np.flatnonzero(homes == number))


def divide_by_connected_components(
    problem: Likelihood,
    model: Model,
    counts: np.ndarray,
    family: Family,
    fixed: Mapping[str, float],
    typed: HiddenUnits | None = None,
) -> None:
    """Make `evaluate` go by groups, if that pays. The arguments are those that made the problem.

    The groups that have counts are shared out among the problem's parts, and those of one part borrow the
    same working memory. `typed` holds the units' histories if their types are hidden.
    """
    varies = model.transition_prior or (model.nonlinear and not model.nonlinear.only_discounts)
    if has_infinite_horizon(model) or varies or has_products(model) or len(problem.values) < LEAST_SIZE:
        return
    groups = [(states, small) for states, small in _groups_of(model, typed) if counts[..., states, :].any()]
    if not groups:
        return
    cells = problem.cells
    most, shocks = cells.locations.shape
    size = (model.horizon or 1) * padded(max(small.n_states for _, small in groups))
    sums = zeros(problem.parts, padded(1 + len(problem.theta) + most * (2 + shocks)) + WIDTH)
    parts, solvers = [], []
    for row, numbers in zip(sums, np.array_split(range(len(groups)), len(sums)), strict=True):
        routines = []
        lender = new_cells(zeros(size), zeros(model.n_choices, size), family, most)
        lender.weights, lender.locations, lender.scales = cells.weights, cells.locations, cells.scales
        for states, small in (groups[i] for i in numbers):
            own = new_likelihood(small, counts[..., states, :], family, most, fixed, lender=lender)
            routines.append(partial(_add_group, _Group(whole=problem, own=own, sums=row)))
            solvers.append((states, own))
        parts.append(partial(_sum_part, _Part(groups=routines, sums=row)))
    if typed:
        _mix_within(typed, model, solvers, fixed)
    problem.evaluate = partial(_evaluate, _Whole(problem=problem, parts=Parts(routines=parts), sums=sums))
    problem.by_groups = True

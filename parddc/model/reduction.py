"""Merges states that no parameter can tell apart, so that the sampler solves a smaller model.

Two states are alike if they have the same available choices and features, and each choice leads from both
to every class of alike states with the same probability. They then share their values and choice
probabilities, and the likelihood of the merged model, with counts added, is that of the original.
"""

from functools import singledispatch
from weakref import WeakKeyDictionary

import numpy as np

from parddc.linear.matrices.equal_rows import equal_rows
from parddc.model.model import Model
from parddc.model.parts.cell_arrays import has_products
from parddc.model.transitions.matrices import indicator_matrix

_MOST_ROUNDS = 50  # of splitting, after which the model is left as it is
_LEAST_SAVING = 0.1  # the share of the states that merging must remove
_ROUNDING = 1e-13  # in the total gap between two rows of transitions

_reduced: WeakKeyDictionary[Model, tuple[Model, np.ndarray] | None] = WeakKeyDictionary()


def _classes(model: Model) -> np.ndarray | None:
    """Return each state's class, or None if too few states are alike.

    This is partition refinement. States start in one class if they have the same choices and features.
    Classes are then split by a random projection of their rows of transitions, until none splits.
    """
    n, generator = model.n_states, np.random.default_rng(0)
    features = np.where(model.available[..., None], model.features, 0.0).reshape(n, -1)
    classes = equal_rows(np.column_stack([model.available, features]))[1]
    for _ in range(_MOST_ROUNDS):
        if classes.max() + 1 > (1 - _LEAST_SAVING) * n:
            return None
        probes = generator.random(n)[classes]
        futures = np.column_stack([matrix @ probes for matrix in model.transitions]) * model.available
        finer = equal_rows(np.column_stack([classes, futures]))[1]
        if finer.max() == classes.max():
            return classes
        classes = finer
    return None


def _merge(model: Model) -> tuple[Model, np.ndarray] | None:
    """Return the merged model and each state's class in it, after an exact check of the classes.

    Returns None if too few states are alike. It does so too with a horizon, with transitions that are sampled
    or kept as products, and if anything but the discount factor depends on a nonlinear parameter.
    """
    varies = model.transition_prior is not None or (model.nonlinear and not model.nonlinear.only_discounts)
    if model.horizon or varies or has_products(model) or (classes := _classes(model)) is None:
        return None
    first = np.unique(classes, return_index=True)[1]
    membership = indicator_matrix(classes)
    into_classes = [matrix @ membership for matrix in model.transitions]
    for matrix, available in zip(into_classes, model.available.T, strict=True):
        if abs(matrix - matrix[first[classes]]).sum(axis=1)[available].max(initial=0) > _ROUNDING:
            return None  # the projection hid a difference
    transitions = [matrix[first] for matrix in into_classes]
    features, available = model.features[first], model.available[first]
    discount = model.arguments()["discount"]
    return Model(transitions, features, discount, model.parameters, available=available), classes


@singledispatch
def merged(model: Model) -> tuple[Model, np.ndarray] | None:
    """Return the smaller model and each state's class in it, or None unless enough states are alike."""
    if model not in _reduced:
        _reduced[model] = _merge(model)
    return _reduced[model]


def reduced(model: Model, counts: np.ndarray) -> tuple[Model, np.ndarray]:
    """Return a model and counts with the same likelihood, and fewer states if enough are alike."""
    # The likelihood of a static model merges its observed states by itself.
    if not model.discount or (found := merged(model)) is None:
        return model, counts
    smaller, classes = found
    added = np.zeros(smaller.shape)
    np.add.at(added, classes, counts)
    return smaller, added

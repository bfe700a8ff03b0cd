"""The one list of a model's parameters by kind. Only the payoffs' coefficients carry the normalisation."""

from enum import Enum

import numpy as np

from parddc.model.model import Model
from parddc.model.symbolic.expressions import Parameter


class Kind(Enum):
    """What a parameter is. That decides how it is fitted, what its default prior is, and who samples it."""

    COEFFICIENT = "a coefficient of the payoffs"
    LOG_ODDS = "a term of the log odds of a hidden type"
    MEAN = "a coefficient of a measurement's mean"
    SD = "a measurement's standard deviation"
    BOUNDED = "a Parameter"


def _kind_of_leaf(parameter: Parameter) -> Kind:
    """Tell the parameters of expressions apart by their bounds, which only a measurement leaves open."""
    if parameter.is_bounded:
        return Kind.BOUNDED
    return Kind.SD if parameter.low == 0 else Kind.MEAN


def kinds_of(model: Model) -> dict[str, Kind]:
    """Return each parameter's kind, in the model's order."""
    kinds = dict.fromkeys(model.parameters, Kind.COEFFICIENT)
    if model.types:
        kinds |= dict.fromkeys(model.types.odds, Kind.LOG_ODDS)
    if model.nonlinear:
        kinds |= {parameter.name: _kind_of_leaf(parameter) for parameter in model.nonlinear.parameters}
    return kinds


def names_of_kind(model: Model, *kinds: Kind) -> tuple[str, ...]:
    """Return the names of the parameters that are of any of these kinds, in the model's order."""
    return tuple(name for name, kind in kinds_of(model).items() if kind in kinds)


def are_of_kind(model: Model, *kinds: Kind) -> np.ndarray:
    """Return a mask of the parameters that are of any of these kinds."""
    return np.array([kind in kinds for kind in kinds_of(model).values()])


def are_coefficients(model: Model) -> np.ndarray:
    """Return a mask of the payoffs' coefficients. The others mean the same whatever the shocks' scale."""
    return are_of_kind(model, Kind.COEFFICIENT)

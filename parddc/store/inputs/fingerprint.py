"""Finds whether two runs are of the same posterior, and if not, what differs.

Numbers are compared up to rounding, not by a hash: fixed values come from the logit fit and population
counts from a solve, and both differ in their last digits between kinds of CPU.
"""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from parddc.linear.matrices.product_matrix import ProductMatrix
from parddc.model.model import Model
from parddc.outcomes.estimands import Estimands
from parddc.sampler.target import Target
from parddc.store.inputs.archive import write_estimands
from parddc.store.inputs.expressions import expression_parts
from parddc.store.inputs.measurements import measurement_parts

ROUNDING = 1e-10  # the relative difference within which two numbers are the same
FIT_ROUNDING = 1e-6  # an optimiser stops less exactly than arithmetic rounds


def _same(a: Any, b: Any, tolerance: float) -> bool:
    """Return whether two values agree up to `tolerance`. They may be None, lists, matrices or arrays."""
    if a is None or b is None:
        return a is b
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(_same(x, y, tolerance) for x, y in zip(a, b, strict=True))
    if isinstance(a, ProductMatrix) or isinstance(b, ProductMatrix):  # too large to compare entry by entry
        probe = np.random.default_rng(0).uniform(-1, 1, a.shape[1])
        return a.shape == b.shape and bool(abs(a @ probe - b @ probe).max() <= tolerance)
    if sparse.issparse(a) and sparse.issparse(b):
        return a.shape == b.shape and abs(a - b).max() <= tolerance
    a, b = np.asarray(a), np.asarray(b)
    if a.shape == b.shape and a.dtype.kind == b.dtype.kind == "f":
        return bool(np.allclose(a, b, rtol=tolerance, atol=0, equal_nan=True))
    return bool(np.array_equal(a, b))


@dataclass(frozen=True, eq=False)
class Part:
    """Holds named values, and equals another part if they all agree up to `tolerance`."""

    values: Mapping[str, Any]
    tolerance: float = ROUNDING

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Part) and not self.unlike(other)

    def unlike(self, other: "Part") -> list[str]:
        """Return the names of the values that differ."""
        return [
            name
            for name in {**self.values, **other.values}
            if not _same(self.values.get(name), other.values.get(name), self.tolerance)
        ]


def _stored(estimands: Estimands) -> dict[str, Any]:
    """Return everything that a run folder keeps of the estimands, by its name there."""
    values: dict[str, Any] = {}

    def visit(name: str, node: h5py.HLObject) -> None:
        values.update({f"{name}/{key}".lstrip("/"): value for key, value in node.attrs.items()})
        if isinstance(node, h5py.Dataset):
            values[name] = node[()]

    with h5py.File(io.BytesIO(), "w") as file:
        write_estimands(file, estimands)
        visit("", file)
        file.visititems(visit)
    return values


def model_part(model: Model) -> Part:
    """Return all of a model that the likelihood depends on."""
    plain = (
        "discount",
        "horizon",
        "parameters",
        "features",
        "available",
        "possible",
        "hidden",
        "shares_by",
        "terminal_values",
        "terminal_features",
    )
    unknown = model.transition_prior and list(model.transition_prior.arrays().values())
    return Part(
        {name: getattr(model, name) for name in plain}
        | {"transitions": model.given_transitions, "transition prior": unknown}
        | {"expressions": list(expression_parts(model.nonlinear).values())}
        | {"measurements": list(measurement_parts(model).values())}
    )


def fingerprint(target: Target, estimands: Estimands) -> dict[str, Part]:
    """Return all that gives a run's draws their meaning, in parts that messages can name."""
    model, prior = target.model, target.prior.to_table()
    if order := prior.pop("order", None):
        prior["order"] = np.array([[table.get(name, 0.0) for name in model.parameters] for table in order])
    prior |= {f"prior of {name}": rows for name, rows in prior.pop("parameters").items()}
    prior["standardised coefficients"] = target.standardised.restated
    return {
        "model": model_part(model),
        "equilibrium": Part(model.particulars(), FIT_ROUNDING),
        "data": Part(target.observations.fingerprint),
        "prior": Part(prior, FIT_ROUNDING),
        "fixed parameters": Part(target.fixed, FIT_ROUNDING),
        "outcomes and counterfactuals": Part(_stored(estimands)),
    }


def differences(first: Mapping[str, Part], second: Mapping[str, Part]) -> list[str]:
    """Return a phrase for each part in which two fingerprints differ."""
    found = []
    for title, part in first.items():
        details = []
        for name in part.unlike(second[title]):
            a, b = part.values.get(name), second[title].values.get(name)
            if isinstance(a, int | float) and isinstance(b, int | float):
                name += f" {a:.9g} against {b:.9g}"
            details.append(f"{name} {a} against {b}" if name == "family" else name)
        if details:
            found.append(f"the {title} ({', '.join(details[:4])}{', ...' * (len(details) > 4)})")
    return found

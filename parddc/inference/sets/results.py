"""Holds credible sets as they are reported and stored."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from parddc.model.parameters.draws import Draws
from parddc.shocks.family import Family

KINDS = ("ellipsoid", "likelihood")


def draw_of_point(record: Mapping[str, Any], family: Family) -> Draws:
    """Return one of the stored `points` of `CredibleSets` as a single draw."""
    return Draws(family, *(np.array([record[field]], dtype=float) for field in Draws._fields[1:]))


@dataclass(frozen=True)
class CredibleSets:
    """Holds the sets at one level.

    by_quantity       for each name: "ellipsoid" and "likelihood", each [low, high] or None; "status" and
                      "settled" of their ends, by kind; "likelihood_draws", the range before optimisation;
                      "assumed_sign", which is None unless the likelihood set leaves out the other sign of
                      the coefficient that the run holds, and is then `HeldSign.to_dict`
    ellipsoid_share   of the draws, inside the ellipsoid; None where it cannot be computed
    likelihood_bound  the least log-likelihood in the likelihood set
    points            for each name, the raw parameters that attain the likelihood set's ends, with the
                      "criterion" there and the "multiplier" of `Endpoint`, which older records lack
    efforts           that each name's search was given; 0 if its Python code was not at hand
    ellipsoid_note    why there is no ellipsoid, or why it has only some states
    restriction       the mixtures that the user has restricted the shocks to, if any. The sets are then not
                      sets for the identified set.
    """

    level: float
    by_quantity: dict[str, dict[str, Any]]
    ellipsoid_share: float | None
    likelihood_bound: float | None
    notes: list[str]
    points: dict[str, list[dict[str, Any]]]
    efforts: dict[str, float]
    ellipsoid_note: str | None = None
    restriction: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return everything but the points."""
        return {key: value for key, value in asdict(self).items() if key != "points"}

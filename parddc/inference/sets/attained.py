"""Reports the parameters and shocks that attain the ends of a likelihood set."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parddc.inference.sets.results import draw_of_point
from parddc.model.parameters.draws import COMPONENT_FIELDS
from parddc.outcomes.normalisation import Normalisation
from parddc.sampler.target import Target


def reported_points(
    target: Target, points: Mapping[str, Sequence[Mapping[str, Any]]], usual: Mapping[str, float]
) -> dict[str, list[dict[str, Any]]]:
    """Turn the raw `points` of `CredibleSets` to the reported normalisation.

    `usual` has the posterior median of each parameter whose sign the posterior is sure of. An end's
    "opposite" lists those that have the other sign there.
    """
    normalisation = Normalisation(target.model, target.family)

    def reported(record: Mapping[str, Any]) -> dict[str, Any]:
        raw = draw_of_point(record, target.family)
        draws, scale, _ = normalisation(raw)
        theta = dict(zip(target.model.parameters, draws.theta[0], strict=True))
        order = np.argsort(-draws.weights[0])
        return {
            "parameters": theta,
            "scale": scale[0],
            "shocks": {field: getattr(draws, field)[0, order] for field in COMPONENT_FIELDS},
            "transition_probabilities": record["transition_probabilities"] or None,
            "loglik": record["criterion"],
            "opposite": [name for name, value in theta.items() if value * usual.get(name, 0) < 0],
        }

    return {name: [reported(record) for record in pair] for name, pair in points.items()}

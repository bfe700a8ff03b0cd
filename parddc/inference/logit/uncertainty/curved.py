"""Finds the logit's interval for a coefficient that moves with a `Parameter`.

In dollars, the coefficient of income ** power changes severalfold within one standard error of the power, so
its estimate is far from normal. The standardised parameters are close to normal in any units. The interval is
therefore the coefficient's range over their confidence ellipsoid.
"""

import numpy as np

from parddc.inference.logit.problem import LogitProblem
from parddc.inference.logit.profile import SKEW

_STEPS = 25  # each halves the angle that is left to an end


def curved_interval(problem: LogitProblem, theta: np.ndarray, name: str, ends: list[float]) -> list[float]:
    """Return the `ends` of a symmetric interval around the maximum `theta`, or better ones if they mislead.

    They may come from any standard error. Their width sets the size of the Hessian's ellipsoid.
    """
    standardisation, profile = problem.standardisation, problem.profile
    if name not in standardisation.terms.restated or profile is None or problem.hessian is None:
        return ends
    index, centre = problem.model.parameters.index(name), standardisation.standard(theta)
    root = np.linalg.inv(np.linalg.cholesky(problem.hessian)).T
    half, slope = (ends[1] - ends[0]) / 2, problem.basis[index] @ root
    if not (half and slope.any() and problem.basis[profile.indices].any()):  # nothing moves, or it is linear
        return ends
    # The ellipsoid is centre + axes @ u for unit vectors u. To first order the coefficient spans `ends` on
    # it.
    axes = problem.standard_basis @ root * half / np.linalg.norm(slope)

    def furthest(way: int) -> float:
        """Return one end, by turning towards the gradient until that is normal to the ellipsoid."""
        direction, values = way * slope / np.linalg.norm(slope), []
        for _ in range(_STEPS):
            point = centre + axes @ direction
            for parameter, axis in profile.axes.items():
                point[parameter] = np.clip(point[parameter], *axis.nodes[[-1, 0]])
            values.append(way * standardisation.original(point)[index])
            gradient = way * standardisation.jacobian(point)[index] @ axes
            direction = direction + gradient / np.linalg.norm(gradient)
            direction /= np.linalg.norm(direction)
        return way * float(np.nanmax(values))

    curved = [furthest(-1), furthest(1)]
    return ends if np.allclose(curved, ends, rtol=0, atol=SKEW * half) else curved

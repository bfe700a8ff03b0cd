"""Maps a point to and from *straightened* coordinates, in which the mixture's mean and spread are linear.

A large sample pins down those two long before the shape. In the sampler's coordinates they are curved
functions of all components, so the posterior is a curved sheet. These coordinates straighten it:

    weights      as they are
    log scales   shifted together, so that their average is the log of the mixture's spread
    locations    their average is the mixture's mean, and their differences are in units of G

G is the geometric mean of the scales, and the map back has the Jacobian G ** ((m - 1) shocks).
"""

import math

from parddc.jit.cache import kernel
from parddc.jit.structs import Matrix, Struct, Vector, zeros
from parddc.sampler.density import GUMBEL_VARIANCE, LOCATIONS, SCALE, WEIGHT


class Moments(Struct):
    """Holds the sizes of a point, and the parts of the point last mapped, which `pull_back` needs."""

    head: int
    size: int
    centring: float  # 1 / choices, to measure shocks from their average over choices

    weights: Vector
    ratios: Vector  # each log scale less their average: the log of its ratio to G
    # (component, coordinate): each location less the mixture's mean, in units of G. In the two columns
    # before the locations, WEIGHT has their sum, and SCALE the variance that the component's own scale gives.
    offsets: Matrix
    variances: Vector  # what each component adds, in units of G ** 2
    variance: float  # of the mixture, likewise
    log_unit: float  # log G


def new_moments(head: int, size: int, choices: int, most: int) -> Moments:
    """Return the working memory for points of up to `most` components."""
    vectors = {name: zeros(most) for name in ("weights", "ratios", "variances")}
    return Moments(head=head, size=size, centring=1 / choices, offsets=zeros(most, size), **vectors)


@kernel
def convert(at: Moments, source: Vector, m: int, result: Vector, straighten: bool) -> float:
    """Map `source` to straightened coordinates if `straighten`, or else back, into `result`.

    Return the log Jacobian of the map back, (m - 1) * shocks * log G.

    The point has m components. Its parts are left in `at`, for `pull_back`.
    """
    head, size, w, offsets = at.head, at.size, at.weights, at.offsets
    top, mass, level = -math.inf, 0.0, 0.0
    for i in range(head + m * size):
        result[i] = source[i]
    for k in range(m):
        top, level = max(top, source[head + k * size]), level + source[head + k * size + SCALE] / m
    for k in range(m):
        w[k] = math.exp(source[head + k * size] - top)
        mass += w[k]
    for k in range(m):
        w[k], at.ratios[k] = w[k] / mass, source[head + k * size + SCALE] - level
    # The offsets, and from them the variance, are the same functions of either kind of coordinates.
    shrink = math.exp(-level) if straighten else 1.0
    for j in range(LOCATIONS, size):
        mean = 0.0
        for k in range(m):
            mean += w[k] * source[head + k * size + j]
        for k in range(m):
            offsets[k, j] = shrink * (source[head + k * size + j] - mean)
    at.variance = 0.0
    for k in range(m):
        total = squares = 0.0
        for j in range(LOCATIONS, size):
            total, squares = total + offsets[k, j], squares + offsets[k, j] ** 2
        own = (size - LOCATIONS) * (1.0 - at.centring) * GUMBEL_VARIANCE * math.exp(2.0 * at.ratios[k])
        at.variances[k] = own + squares - at.centring * total**2
        offsets[k, WEIGHT], offsets[k, SCALE] = total, own
        at.variance += w[k] * at.variances[k]
    shift = 0.5 * math.log(at.variance)  # from log G to the log of the mixture's spread
    at.log_unit = level if straighten else level - shift
    unit = 1.0 if straighten else math.exp(at.log_unit)
    for k in range(m):
        result[head + k * size + SCALE] += shift if straighten else -shift
    for j in range(LOCATIONS, size):
        centre = 0.0
        for k in range(m):
            value = source[head + k * size + j]
            if straighten:
                centre += w[k] * value - offsets[k, j] / m
            else:
                centre += value / m
        for k in range(m):
            result[head + k * size + j] = centre + unit * offsets[k, j]
    return (m - 1) * (size - LOCATIONS) * at.log_unit


@kernel
def pull_back(at: Moments, m: int, g: Vector) -> None:
    """Turn `g`, a log density's gradient at the point last mapped, into that in straightened coordinates.

    This is the chain rule through the map back, with the gradient of its log Jacobian added. Each `by_x` is
    the derivative in x.
    """
    head, size, w, offsets, unit = at.head, at.size, at.weights, at.offsets, math.exp(at.log_unit)
    by_unit = float((m - 1) * (size - LOCATIONS))
    for k in range(m):
        by_unit += g[head + k * size + SCALE]
        for j in range(LOCATIONS, size):
            by_unit += unit * g[head + k * size + j] * offsets[k, j]
    by_variance, by_ratios = -0.5 * by_unit / at.variance, 0.0
    for k in range(m):
        g[head + k * size] += by_variance * w[k] * (at.variances[k] - at.variance)
        g[head + k * size + SCALE] += 2.0 * by_variance * w[k] * offsets[k, SCALE]
        by_ratios += g[head + k * size + SCALE]
    for k in range(m):
        g[head + k * size + SCALE] += (by_unit - by_ratios) / m
    for j in range(LOCATIONS, size):
        by_mean = 0.0
        for k in range(m):
            by_mean += g[head + k * size + j]
        for k in range(m):
            i, centred = head + k * size + j, offsets[k, j] - at.centring * offsets[k, WEIGHT]
            g[head + k * size] -= unit * by_mean * w[k] * offsets[k, j]
            g[i] = unit * (g[i] - w[k] * by_mean) + 2.0 * by_variance * w[k] * centred + by_mean / m


@kernel
def straighten_each(at: Moments, m: int, points: Matrix, gradients: Matrix, work: Vector) -> float:
    """Convert many points and their gradients in place. Return the sum of the log Jacobians."""
    total = 0.0
    for row in range(len(points)):
        total += convert(at, points[row], m, work, True)
        pull_back(at, m, gradients[row])
        for i in range(len(work)):
            points[row, i] = work[i]
    return total

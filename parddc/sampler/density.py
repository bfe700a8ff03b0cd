"""Evaluates and draws from the prior in kernels, on the sampler's unbounded coordinates.

A point begins with its *head*, in the order of `blocks.BLOCKS`: the log common scale, the free payoff
parameters, the hidden types' log odds, the coefficients of measurements' means, and a standard normal
coordinate for each of their standard deviations and for each parameter that enters nonlinearly.

Then each of the m components has its log unnormalised weight, its log own scale and its locations. Given m,
the unnormalised weights are independent Gamma(concentration / m, 1), which makes the weights Dirichlet.
"""

import math

from parddc.jit.cache import kernel
from parddc.jit.structs import Indices, Matrix, Struct, Vector
from parddc.sampler.variates import Stream, log_gamma, normal, uniform

WEIGHT, SCALE, LOCATIONS = 0, 1, 2  # the places of a component's coordinates, from its first
GUMBEL_VARIANCE = math.pi**2 / 6  # of a shock with a scale of one


class Density(Struct):
    """Holds the prior of m and of a point.

    The *head* of a point is its coordinates before the first component. The *kind* of a coordinate is its
    index in a point with one component. Each kind but the log weight has a mixture of normals as its prior.
    """

    head: int  # the length of the head
    size: int  # the coordinates of one component
    normals: Matrix  # rows of weight, mean, sd, and the log of weight / (sd sqrt(2 pi))
    starts: Indices  # the first row of each kind
    concentration: float
    smoothness: float
    least_scale: float
    m_probabilities: Vector  # by m, from 0 to the cap
    constants: Vector  # by m: log P(m), with the Gamma densities' constants


@kernel
def log_normals(prior: Density, kind: int, x: float) -> tuple[float, float]:
    """Return log sum_r w_r N(x; mean_r, sd_r ** 2) for one kind of coordinate, and its derivative in x."""
    rows, first, last = prior.normals, prior.starts[kind], prior.starts[kind + 1]
    z = (x - rows[first, 1]) / rows[first, 2]
    top, mass, slope = rows[first, 3] - 0.5 * z * z, 1.0, -z / rows[first, 2]
    if last == first + 1:
        return top, slope
    for r in range(first + 1, last):  # `mass` and `slope` are sums relative to the largest term, `top`
        z = (x - rows[r, 1]) / rows[r, 2]
        term = rows[r, 3] - 0.5 * z * z
        ratio = math.exp(-abs(term - top))
        old, new = (ratio, 1.0) if term > top else (1.0, ratio)
        top, mass, slope = max(top, term), mass * old + new, slope * old - new * z / rows[r, 2]
    return top + math.log(mass), slope / mass


@kernel
def draw_normals(prior: Density, stream: Stream, kind: int) -> float:
    """Draw one kind of coordinate from its mixture of normals."""
    rows, r, u = prior.normals, int(prior.starts[kind]), uniform(stream)
    while r + 1 < prior.starts[kind + 1] and u >= rows[r, 0]:
        u -= rows[r, 0]
        r += 1
    return rows[r, 1] + rows[r, 2] * normal(stream)


@kernel
def log_prior(prior: Density, point: Vector, m: int, gradient: Vector) -> float:
    """Return the log prior density of m and the point, and put its derivatives into `gradient`.

    With a = concentration / m, a log weight g adds a g - exp(g). Every other coordinate adds its
    `log_normals`.
    """
    total, shape = prior.constants[m], prior.concentration / m
    for i in range(prior.head):
        density, gradient[i] = log_normals(prior, i, point[i])
        total += density
    for k in range(m):
        at = prior.head + k * prior.size
        gamma = math.exp(point[at])
        total += shape * point[at] - gamma
        gradient[at] = shape - gamma
        for i in range(SCALE, prior.size):
            density, gradient[at + i] = log_normals(prior, prior.head + i, point[at + i])
            total += density
    return total


@kernel
def draw_point(prior: Density, stream: Stream, point: Vector, m: int) -> None:
    """Fill `point` with a draw from the prior given m, without regard to any limits."""
    for i in range(prior.head):
        point[i] = draw_normals(prior, stream, i)
    for k in range(m):
        at = prior.head + k * prior.size
        point[at] = log_gamma(stream, prior.concentration / m)
        for i in range(SCALE, prior.size):
            point[at + i] = draw_normals(prior, stream, prior.head + i)

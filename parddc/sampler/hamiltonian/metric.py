"""Learns and applies HMC's metric for each m. It is kept as the change in the point for a unit of momentum.

Components are exchangeable, so they share one spread for each kind of coordinate. The head's coordinates,
the payoff parameters and the common scale, are correlated with each other and with the locations: a feature
whose mean is not zero acts partly as an intercept. So each of their momenta moves the whole head, and
carries all components along by the amounts that best keep the fit.
"""

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.structs import Cube, Indices, Matrix, Struct, Vector, indices, zeros
from parddc.sampler.context import Context, Tuner
from parddc.sampler.plan import Arrays

MOST_COUPLED = 40  # a longer head would need more draws than a warm-up has, and gets spreads alone
_POOLING = 30  # draws' worth of weight for the moments of all m together
_ENOUGH_DRAWS = 10  # in a window, to estimate the spreads
_ENOUGH_DRAWS_A_KIND = 3  # of coordinate, to estimate the couplings too
_RIDGE = 1e-9  # keeps matrices invertible, and a direction from freezing


class Metric(Struct):
    """Holds the square root R of the inverse mass matrix: a diagonal of `spreads`, plus `couplings`.

    Arrays are indexed by m first. See `Density` for the kinds of coordinates.
    """

    kinds: Indices  # of each coordinate
    spreads: Matrix  # by kind
    couplings: Cube  # (coupled momentum, kind): what it moves besides its own spread
    by_kind: Vector  # working memory

    # Sums over a window of warm-up
    moments: Cube  # by kind, of 1, x, x ** 2 and gradient ** 2
    products: Cube  # of x x' over the coupled coordinates
    gradient_products: Cube  # of G G', where G is the gradient summed by kind


def new_metric(spreads: np.ndarray, head: int, most: int) -> Metric:
    """Return a diagonal metric with these spreads by kind, the same for each m up to `most`."""
    kinds, coupled = len(spreads), head if head <= MOST_COUPLED else 0
    summed = kinds if coupled else 0
    return Metric(
        kinds=indices(np.r_[:head, np.tile(np.arange(head, kinds), most)]),
        spreads=np.tile(spreads, (most + 1, 1)),
        couplings=zeros(most + 1, coupled, kinds),
        by_kind=zeros(kinds),
        moments=zeros(most + 1, kinds, 4),
        products=zeros(most + 1, coupled, coupled),
        gradient_products=zeros(most + 1, summed, summed),
    )


@kernel(inline=True)
def _sum_by_kind(metric: Metric, n: int, gradient: Vector) -> None:
    """Set `by_kind` to the gradient, summed over the coordinates of each kind."""
    for kind in range(len(metric.by_kind)):
        metric.by_kind[kind] = 0.0
    for i in range(n):
        metric.by_kind[metric.kinds[i]] += gradient[i]


@kernel
def kick(metric: Metric, m: int, n: int, step: float, gradient: Vector, momentum: Vector) -> None:
    """Update the n momenta: momentum += step R' gradient."""
    _sum_by_kind(metric, n, gradient)
    for i in range(n):
        momentum[i] += step * metric.spreads[m, metric.kinds[i]] * gradient[i]
    for i in range(metric.couplings.shape[1]):
        for kind in range(len(metric.by_kind)):
            momentum[i] += step * metric.couplings[m, i, kind] * metric.by_kind[kind]


@kernel
def drift(metric: Metric, m: int, n: int, step: float, momentum: Vector, point: Vector) -> None:
    """Update the n coordinates: point += step R momentum."""
    for kind in range(len(metric.by_kind)):
        metric.by_kind[kind] = 0.0
        for i in range(metric.couplings.shape[1]):
            metric.by_kind[kind] += metric.couplings[m, i, kind] * momentum[i]
    for i in range(n):
        kind = metric.kinds[i]
        point[i] += step * (metric.spreads[m, kind] * momentum[i] + metric.by_kind[kind])


@kernel
def observe(metric: Metric, m: int, n: int, point: Vector, gradient: Vector) -> None:
    """Add a draw of warm-up, with m components and n coordinates, to the sums."""
    _sum_by_kind(metric, n, gradient)
    for i in range(n):
        sums = metric.moments[m, metric.kinds[i]]
        sums[0] += 1.0
        sums[1] += point[i]
        sums[2] += point[i] ** 2
        sums[3] += gradient[i] ** 2
    for i in range(metric.products.shape[1]):
        for j in range(metric.products.shape[1]):
            metric.products[m, i, j] += point[i] * point[j]
    for i in range(metric.gradient_products.shape[1]):
        for j in range(metric.gradient_products.shape[1]):
            metric.gradient_products[m, i, j] += metric.by_kind[i] * metric.by_kind[j]


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """Return a power of a symmetric matrix, whose eigenvalues are first kept away from zero."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, _RIDGE * values[-1]) ** exponent @ vectors.T


def geometric_mean(covariance: np.ndarray, forces: np.ndarray) -> np.ndarray:
    """Return the S that solves S forces S = covariance.

    `forces` is the gradient's mean outer product. S is the geometric mean of its inverse and of the
    covariance.
    """
    root = _power(covariance, 0.5)
    return root @ _power(root @ forces @ root, -0.5) @ root


def directions(covariance: np.ndarray, forces: np.ndarray) -> np.ndarray:
    """Return what each of the head's momenta moves, from the head's covariance and the mean of G G'.

    Regressing the head's gradient on the components' gives the shear that leaves the least force, F. The
    head's inverse metric S then solves S F S = covariance, which is exact for a Gaussian.

    Both arguments should be in units of the spreads.
    """
    head = len(covariance)
    forces = forces + _RIDGE * np.diag(forces.diagonal())
    shear = np.hstack([np.eye(head), -np.linalg.solve(forces[head:, head:], forces[head:, :head]).T])
    return _power(geometric_mean(covariance, shear @ forces @ shear.T), 0.5) @ shear


def _pooled(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the means by m, shrunk towards the mean over all m."""
    return (sums + _POOLING * sums.sum(axis=0) / counts.sum(axis=0)) / (counts + _POOLING)


def update(metric: Metric) -> None:
    """Estimate the metric from a window's sums, and clear them.

    A spread is (variance / mean squared gradient) ** (1 / 4). That is the standard deviation of a Gaussian,
    and otherwise lies between a coordinate's whole extent and its local width.
    """
    if metric.moments[:, 0, 0].sum() >= _ENOUGH_DRAWS:
        _estimate(metric)
    for sums in (metric.moments, metric.products, metric.gradient_products):
        sums[:] = 0


def _estimate(metric: Metric) -> None:
    """Set the spreads, and the couplings too if the draws are enough and every coordinate has varied."""
    counts = metric.moments[..., :1]
    mean, square, gradient = np.moveaxis(_pooled(metric.moments[..., 1:], counts), -1, 0)
    variance = square - mean**2
    usable = (variance > 1e-12 * square) & (gradient > 0) & np.isfinite(gradient)
    metric.spreads[usable] = (variance[usable] / gradient[usable]) ** 0.25
    metric.couplings[:] = 0
    head, kinds = metric.couplings.shape[1:]
    if not (head and usable.all() and counts[:, 0].sum() >= _ENOUGH_DRAWS_A_KIND * kinds):
        return
    products = _pooled(metric.products, counts[:, :1])
    forces = _pooled(metric.gradient_products, counts[:, :1])
    for m, units in enumerate(metric.spreads):
        covariance = products[m] - np.outer(mean[m, :head], mean[m, :head])
        rows = directions(
            covariance / np.outer(units[:head], units[:head]), forces[m] * np.outer(units, units)
        )
        metric.couplings[m] = (rows - np.eye(head, kinds)) * units


class MetricTuner(Tuner):
    """Keeps a replica's metric. It starts from the prior's spreads, and is estimated after each window."""

    name = "metric"

    def __init__(self, context: Context) -> None:
        prior = context.chain.prior
        self.metric = new_metric(np.sqrt(context.prior_moments()[1]), prior.head, len(prior.constants) - 1)
        names = ("spreads", "couplings", "moments", "products", "gradient_products")
        self.tuning = {name: getattr(self.metric, name) for name in names}

    def pool(self, tunings: Arrays) -> None:
        """Add up the walkers' sums. Their metrics are all the same."""
        super().pool(tunings)
        for name in ("moments", "products", "gradient_products"):
            self.tuning[name][...] = tunings[name].sum(axis=0)

    def end_window(self, last: bool) -> None:
        """Estimate the metric, except after the last window, which only suits the step sizes to it."""
        if not last:
            update(self.metric)

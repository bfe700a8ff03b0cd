"""Fits the proposal's regions to draws and their gradients, by k-means.

For a Gaussian, the geometric mean of the draws' covariance and of the inverse of the gradients' is the true
covariance, however few or dependent the draws. For a curved sheet it lies between the sheet's extent and its
thickness. It is HMC's metric, and it steadies the covariance of the draws in a region's density.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, lapack
from scipy.special import logsumexp

from parddc.jit.lanes import padded
from parddc.sampler.hamiltonian.metric import geometric_mean
from parddc.sampler.proposal.density import DEGREES, FIELDS, MixtureProposal, locate_each, set_regions
from parddc.sampler.proposal.moments import Moments, straighten_each

# These three count draws for each coordinate.
_LEAST_DRAWS = 2  # of a region
_USUAL_DRAWS = 7  # of each half of a region; with fewer, draws left out of the fit gain nothing by halving
_STEADYING = 6  # the weight of the geometric mean in a covariance
_MOST_REGIONS = 8  # of one m
_ROUNDS = 2  # of halving, in one fit


class Region(NamedTuple):
    """Describes one Student t term of the proposal."""

    centre: np.ndarray
    covariance: np.ndarray  # the t distribution's scale matrix
    metric: np.ndarray  # HMC's inverse mass matrix
    weight: float
    straight: bool = False  # whether it is in the coordinates of `moments`


def _region(points: np.ndarray, gradients: np.ndarray, weight: float) -> Region:
    """Fit one region to aligned draws. The fewer they are, the nearer its covariance is to its metric."""
    count, n = points.shape
    units = np.sqrt(points.std(axis=0) / gradients.std(axis=0))
    ridge = 0.1 / count * np.eye(n)
    spread = np.cov((points / units).T) + ridge
    forces = np.cov((gradients * units).T) + ridge
    metric = geometric_mean(spread, forces)
    trust = count / (count + _STEADYING * n)
    covariance = trust * spread + (1 - trust) * metric
    squares = np.outer(units, units)
    return Region(points.mean(axis=0), covariance * squares, metric * squares, weight)


def _whitener(root: np.ndarray) -> np.ndarray:
    """Return the inverse of a lower triangular matrix."""
    return lapack.dtrtri(root, lower=1)[0]


def laid_out(regions: list[Region], head: int, size: int) -> dict[str, np.ndarray]:
    """Return the FIELDS of the proposal that has these regions. `head` and `size` are as in `Density`."""
    length = padded(max(len(region.centre) for region in regions))
    total = sum(region.weight for region in regions)
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(("roots", "whiteners", "metrics"), (length, length))
    shapes |= {"centres": (length,), "slots": (length, size)}
    fields = {name: np.zeros((len(regions), *shapes.get(name, ()))) for name in FIELDS}
    for i, (centre, covariance, metric, weight, straight) in enumerate(regions):
        n, root = len(centre), np.linalg.cholesky(covariance)
        fields["sizes"][i] = (n - head) // size
        fields["straight"][i] = straight
        fields["centres"][i, :n] = centre
        constant = (
            math.lgamma((DEGREES + n) / 2) - math.lgamma(DEGREES / 2) - n / 2 * math.log(DEGREES * math.pi)
        )
        fields["log_constants"][i] = constant - np.log(root.diagonal()).sum()
        fields["log_weights"][i] = math.log(weight / total)
        fields["roots"][i, :n, :n], fields["whiteners"][i, :n, :n] = root.T, _whitener(root).T
        fields["metrics"][i, :n, :n] = np.linalg.cholesky(metric).T
        for at in range(head, n, size):
            marginal = np.linalg.cholesky(covariance[at : at + size, at : at + size])
            fields["slots"][i, at - head : at - head + size] = _whitener(marginal)
    return fields


def _enough(points: np.ndarray) -> bool:
    """Return whether there are enough distinct draws for a region, and every coordinate varies.

    The last coordinate tells draws apart, since every move changes the locations.
    """
    return len(np.unique(points[:, -1])) >= _LEAST_DRAWS * points.shape[1] and np.ptp(points, axis=0).all()


class Sample(NamedTuple):
    """Holds draws of one m, with their gradients and the `masses` by which they count."""

    points: np.ndarray
    gradients: np.ndarray
    masses: np.ndarray
    moments: Moments

    @property
    def head(self) -> int:
        return self.moments.head

    @property
    def size(self) -> int:
        return self.moments.size

    def straightened(self) -> tuple["Sample", float]:
        """Return the draws in the coordinates of `moments`, and the sum of the log Jacobians."""
        points, gradients, n = self.points.copy(), self.gradients.copy(), self.points.shape[1]
        log_jacobian = straighten_each(
            self.moments, (n - self.head) // self.size, points, gradients, np.empty(n)
        )
        return self._replace(points=points, gradients=gradients), log_jacobian

    def located(self, regions: list[Region]) -> tuple[np.ndarray, np.ndarray]:
        """Return log densities (draw, region), and the orders (draw, region, slot) that align each draw."""
        count, n = self.points.shape
        proposal = MixtureProposal(head=self.head, size=self.size, moments=self.moments)
        set_regions(proposal, laid_out(regions, self.head, self.size))
        log_densities = np.empty((count, len(regions)))
        orders = np.empty((count, len(regions), (n - self.head) // self.size))
        locate_each(proposal, self.points, log_densities, orders)
        return log_densities, orders.astype(int)

    def assigned(self, regions: list[Region]) -> tuple[np.ndarray, np.ndarray]:
        """Return the region that fits each draw best, and the columns that align the draw with it."""
        log_densities, orders = self.located([region._replace(weight=1.0) for region in regions])
        best, count = log_densities.argmax(axis=1), len(self.points)
        slots = self.head + self.size * orders[np.arange(count), best, :, None] + np.arange(self.size)
        return best, np.c_[np.tile(np.arange(self.head), (count, 1)), slots.reshape(count, -1)]

    def regions(self, labels: np.ndarray, columns: np.ndarray) -> list[Region]:
        """Fit a region to the draws of each label, if they are enough. See `assigned`."""
        points, gradients = (np.take_along_axis(each, columns, 1) for each in (self.points, self.gradients))
        found = []
        for label in np.unique(labels):
            rows = labels == label
            if _enough(points[rows]):
                found.append(_region(points[rows], gradients[rows], self.masses[rows].sum()))
        return found

    def around_a_draw(self) -> list[Region]:
        """Return a wide region at one draw, by which all can be aligned; none if the draws are too few."""
        if not _enough(self.points):
            return []
        m = (self.points.shape[1] - self.head) // self.size
        shared = np.cov(self.points[:, self.head :].reshape(-1, self.size).T)
        covariance = np.diag(self.points.var(axis=0))
        covariance[self.head :, self.head :] = np.kron(np.eye(m), shared + 1e-6 * np.diag(shared.diagonal()))
        return [Region(self.points[-1], covariance, covariance, 1.0)]

    def refitted(self, regions: list[Region]) -> list[Region]:
        """Take one step of k-means: assign the draws to these regions, and fit a region to each set."""
        return self.regions(*self.assigned(regions)) if regions else []

    def halved(self, regions: list[Region]) -> list[Region]:
        """Halve the regions that have draws enough, across the direction in which each is least Gaussian.

        That is where the draws spread furthest beyond the metric, as along a curved sheet or between two
        modes.
        """
        labels, columns = self.assigned(regions)
        points, counts = np.take_along_axis(self.points, columns, 1), np.bincount(labels)
        fullest = np.argsort(-counts, kind="stable")[: max(_MOST_REGIONS - len(regions), 0)]
        for label in fullest[counts[fullest] >= 2 * _USUAL_DRAWS * points.shape[1]]:
            region = regions[label]
            direction = eigh(region.covariance, region.metric)[1][:, -1]
            labels[(labels == label) & ((points - region.centre) @ direction > 0)] += len(regions)
        return self.regions(labels, columns)


def fit_regions(
    draws: Sample, earlier: list[Region], straight: bool, strays: np.ndarray | bool = False
) -> tuple[float, list[Region]]:
    """Fit regions by k-means in either coordinates, beginning with the draws that `earlier` ones share out.

    The `strays`, which those miss, begin a region of their own. Returns the mean log density of the draws,
    and the regions; none if the draws are too few.
    """
    fitted, log_jacobian = draws.straightened() if straight else (draws, 0.0)
    regions = []
    if earlier:
        labels, columns = draws.assigned(earlier)
        regions = fitted.regions(np.where(strays, len(earlier), labels), columns)
    regions = regions or fitted.refitted(fitted.refitted(fitted.around_a_draw()))
    for _ in range(_ROUNDS):
        regions = fitted.refitted(fitted.halved(regions)) if regions else []
    if not regions:
        return -math.inf, []
    log_density = logsumexp(fitted.located(regions)[0], axis=1).sum() - log_jacobian
    return log_density / len(draws.points), [region._replace(straight=straight) for region in regions]

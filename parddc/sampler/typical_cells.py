"""Learns the few cells that stand in for a model's states in `matching`, from a window of warm-up.

The visited cells are clustered by their value gaps v_j - v_0. Each cluster becomes one typical cell, whose
gaps are linear in the free parameters and whose mass is the cluster's share of the visits.
"""

import math
from functools import partial

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, padded
from parddc.jit.structs import Struct, Vector, zeros
from parddc.jit.vectors import add
from parddc.likelihood.problem import fill_cells
from parddc.sampler.blocks.payoffs import PayoffBlock
from parddc.sampler.chain import FAILED, Chain, begin, likelihood_at
from parddc.sampler.context import Context, Tuner
from parddc.sampler.hamiltonian.metric import MetricTuner
from parddc.sampler.matching import MOST_MATCHED, Matching
from parddc.shocks.cells import UNAVAILABLE, new_cells


class _Sums(Struct):
    """Holds sums over a window's draws: of the choice values, and of 1 followed by the free parameters."""

    chain: Chain
    payoffs: int  # the first free parameter's coordinate
    values: Vector
    theta: Vector


@kernel
def _observe(sums: _Sums) -> None:
    """Solve the model at the chain's point, and add its choice values and parameters to the sums."""
    chain = sums.chain
    begin(chain)
    if chain.log_likelihood(chain.point, chain.m, False) > -math.inf:
        fill_cells(chain.problem)
        add(sums.values, 1.0, chain.problem.values)
        sums.theta[0] += 1.0
        for i in range(1, len(sums.theta)):
            sums.theta[i] += chain.point[sums.payoffs + i - 1]


def _groups(points: np.ndarray, masses: np.ndarray, n: int) -> list[np.ndarray]:
    """Cluster the rows of `points` into up to n groups, by splitting the most scattered group at its mean."""

    def scatter(group: np.ndarray) -> np.ndarray:
        deviations = points[group] - np.average(points[group], axis=0, weights=masses[group])
        return (masses[group, None] * deviations**2).sum(axis=0)

    everything = np.arange(len(points))
    groups = [(everything, scatter(everything))]
    while len(groups) < n:
        groups.sort(key=lambda pair: pair[1].sum())
        widest, scatters = groups[-1]
        along = points[widest, scatters.argmax()]
        low = along < np.average(along, weights=masses[widest])
        if low.all() or not low.any():
            break
        groups[-1:] = [(half, scatter(half)) for half in (widest[low], widest[~low])]
    return [group for group, _ in groups]


def _slopes(chain: Chain, first: int, steps: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the slopes (parameter, choice, cell) of the `seen` cells' choice values at the chain's point.

    They are forward differences over `steps`, in the coordinates from `first` on. All are 0 if a solve fails.
    """
    failures, values = chain.statistics[FAILED], []
    for step in (0 * steps, *np.diag(steps)):
        point = chain.point.copy()
        point[first : first + len(steps)] += step
        chain.problem.relative[:] = chain.start
        likelihood_at(chain, point, chain.m, False)
        fill_cells(chain.problem)
        values.append(chain.problem.cells.values[:, seen])
    slopes = (np.array(values)[1:] - values[0]) / steps[:, None, None]
    return slopes if chain.statistics[FAILED] == failures else np.zeros_like(slopes)


def _learn(
    match: Matching,
    chain: Chain,
    visits: np.ndarray,
    values: np.ndarray,
    theta: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Set the typical cells of `match`, from the visited cells that have more than one choice available.

    `values` and `theta` are the window's mean choice values and free parameters, and `steps` are usual
    changes in those parameters. `visits` is the number of choices observed in each cell.
    """
    cells = chain.problem.cells
    available = np.vstack([cells.closed == 0, values[1:] > UNAVAILABLE / 2])
    masses = visits * (available.sum(axis=0) > 1)
    if not (seen := masses > 0).any():
        return
    masses, slopes = masses[seen], _slopes(chain, match.payoffs, steps, seen)
    # Along the first axis: the intercept, and then the slope in each parameter
    terms = np.concatenate([[values[:, seen] - np.tensordot(theta, slopes, 1)], slopes])
    gaps = terms[:, 1:] - terms[:, :1]
    # A gap to an unavailable choice is replaced by that choice's mean gap.
    absent = np.broadcast_to(~(available[1:] & available[0])[:, seen], gaps.shape)
    usual = np.ma.average(np.ma.array(gaps, mask=absent), axis=-1, weights=masses)
    gaps = np.where(absent, np.ma.filled(usual, 0.0)[..., None], gaps)

    # Cells are clustered by their gaps, and with less weight by each parameter's part in them.
    parts = gaps * np.r_[1, theta][:, None, None]
    points = np.vstack([parts.sum(axis=0), *(0.5 * parts[1:])]).T
    match.intercepts[:], match.directions[:], match.masses[:] = 0.0, 0.0, 0.0
    for i, group in enumerate(_groups(points, masses, len(match.masses))):
        centre = np.average(gaps[..., group], axis=-1, weights=masses[group])
        match.intercepts[:, i], match.directions[:-1, :, i] = centre[0], centre[1:]
        match.masses[i] = masses[group].sum() / masses.sum()


class TypicalCells(Tuner):
    """Keeps a replica's `Matching`, and learns its typical cells again after each window but the last."""

    name = "typical_cells"

    def __init__(self, context: Context) -> None:
        chain, family, shocks = context.chain, context.target.family, context.target.model.n_choices - 1
        free = len(context.target.free)
        parameters = free if free <= MOST_MATCHED else 0
        size, most = padded(2 * parameters + 2), shocks + parameters + 1
        cells = new_cells(zeros(size), zeros(shocks + 1, size), family, len(chain.prior.constants))
        self.match = match = Matching(
            cells=cells,
            set_couplings=partial(family.set_couplings, cells),
            payoffs=context.layout[PayoffBlock].head.start,
            masses=zeros(size),
            intercepts=zeros(shocks, size),
            directions=zeros(parameters + 1, shocks, size),
            hessian=zeros(most, most),
            curvature=zeros(shocks, shocks, WIDTH),
            product_row=zeros(shocks, WIDTH),
            **{name: zeros(most) for name in ("solution", "goal", "sums", "step")},
        )
        # Until warm-up has seen the real gaps, they lie where the prior expects the shocks' thresholds.
        mean, variance = (moment[-1] for moment in context.prior_moments())
        match.intercepts[:] = math.sqrt(variance) * np.linspace(-1, 1, size) - mean * family.unshocked
        match.masses[:] = 1 / size
        # These are taken now, since hidden types change the counts at each point.
        self._visits = chain.problem.cells.counts.sum(axis=0)
        self._metric = context[MetricTuner].metric
        values = zeros(len(chain.problem.values))
        self._sums = sums = _Sums(chain=chain, payoffs=match.payoffs, values=values, theta=zeros(1 + free))
        self.observe = partial(_observe, sums)
        self.tuning = {
            "slopes": match.directions[:-1],
            "intercepts": match.intercepts,
            "masses": match.masses,
        }

    def save(self) -> dict[str, np.ndarray]:
        """Add the window's sums, which are as large as the model, and so stay out of `tuning`."""
        return self.tuning | {"values": self._sums.values, "theta": self._sums.theta}

    def end_window(self, last: bool) -> None:
        """Learn the typical cells from the window's means, and clear its sums."""
        match, sums, chain, free = self.match, self._sums, self._sums.chain, len(self.match.directions) - 1
        if not last and (draws := sums.theta[0]):
            values = sums.values.reshape(chain.problem.cells.values.shape) / draws
            steps = self._metric.spreads[chain.m, match.payoffs : match.payoffs + free]
            _learn(match, chain, self._visits, values, sums.theta[1 : 1 + free] / draws, steps)
        sums.values[:] = sums.theta[:] = 0

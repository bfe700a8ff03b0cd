"""What warm-up learns at the end of each of its windows. Nothing changes after the last."""

import numpy as np

from parddc.core.cells import UNAVAILABLE
from parddc.sampler.assembly import Machinery

_WINDOW_ENDS = (1 / 8, 1 / 4, 1 / 2, 3 / 4)  # as shares of warm-up; the rest settles the step sizes
_POOLING = 30  # draws' worth of weight for the moments of all m together
_ENOUGH_UPDATES = 10


def window_ends(warmup: int) -> list[int]:
    """The sweeps after which `adapt` runs."""
    return sorted({int(share * warmup) for share in (*_WINDOW_ENDS, 1)} - {0})


def _update_metric(machinery: Machinery) -> None:
    """The spread is (variance / mean squared gradient) ** (1 / 4), between the widest and stiffest scale."""
    hmc = machinery.hamiltonian
    pooled = hmc.moments.sum(axis=0)
    if pooled[:, 0].min() >= _ENOUGH_UPDATES:
        sums = hmc.moments + _POOLING * pooled / pooled[:, :1]
        mean, square, gradient = np.moveaxis(sums[..., 1:] / sums[..., :1], -1, 0)
        variance = square - mean**2
        usable = (variance > 1e-12 * square) & (gradient > 0) & np.isfinite(gradient)
        hmc.spreads[usable] = (variance[usable] / gradient[usable]) ** 0.25
    hmc.moments[:] = 0


def _share_step_sizes(machinery: Machinery) -> None:
    """An m that warm-up hardly met takes the step size of the nearest one that it did."""
    hmc = machinery.hamiltonian
    met = np.flatnonzero(hmc.updates >= _ENOUGH_UPDATES)
    if len(met):
        nearest = np.abs(np.arange(len(hmc.updates))[:, None] - met).argmin(axis=1)
        hmc.log_step_sizes[:] = hmc.log_step_sizes[met[nearest]]


def _typical_gaps(gaps: np.ndarray, masses: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The centres and masses of n groups of cells, made by splitting the most scattered group at its mean."""

    def scatter(group: np.ndarray) -> np.ndarray:
        deviations = gaps[group] - np.average(gaps[group], axis=0, weights=masses[group])
        return (masses[group, None] * deviations**2).sum(axis=0)

    groups = [np.arange(len(gaps))]
    while len(groups) < n:
        groups.sort(key=lambda group: scatter(group).sum())
        along = gaps[groups[-1], scatter(groups[-1]).argmax()]
        low = along < np.average(along, weights=masses[groups[-1]])
        if low.all() or not low.any():
            break
        groups[-1:] = groups[-1][low], groups[-1][~low]
    centres = [np.average(gaps[group], axis=0, weights=masses[group]) for group in groups]
    return np.array(centres), np.array([masses[group].sum() for group in groups]) / masses.sum()


def _update_gaps(machinery: Machinery) -> None:
    """Summarise the window's mean choice values in the cells where the data show a real choice."""
    cells, match, sums = machinery.chain.problem.cells, machinery.components.match, machinery.sweep.gap_sums
    values = (sums[:-1] / max(sums[-1], 1.0)).reshape(cells.counts.shape)
    available = np.vstack([cells.closed == 0, values[1:] > UNAVAILABLE / 2])
    masses = cells.counts.sum(axis=0) * (available.sum(axis=0) > 1)
    if sums[-1] and masses.any():
        seen = masses > 0
        gaps = np.ma.array((values[1:] - values[0])[:, seen], mask=~(available[1:] & available[0])[:, seen])
        usual = np.ma.filled(np.ma.average(gaps, axis=1, weights=masses[seen]), 0.0)
        centres, shares = _typical_gaps(
            np.where(gaps.mask, usual[:, None], gaps).T, masses[seen], len(match.masses)
        )
        match.gaps[:], match.masses[:] = 0.0, 0.0
        match.gaps[:, : len(shares)], match.masses[: len(shares)] = centres.T, shares
    sums[:] = 0


def adapt(machinery: Machinery) -> None:
    """End a window of warm-up."""
    sweep = machinery.sweep
    _share_step_sizes(machinery)
    if sweep.done < sweep.warmup:
        _update_metric(machinery)
        _update_gaps(machinery)
        machinery.hamiltonian.updates[:] = 0
    sweep.tallies[:] = 0
    sweep.statistics[:] = 0

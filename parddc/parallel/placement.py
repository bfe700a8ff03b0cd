"""Assigns replicas to workers, so that the busiest worker has as little to do as possible.

Draws do not depend on the placement, so it may follow measured costs. Throughout, `owners` gives each
replica's worker, and `overhead` is the time that worker 0 spends on storing.
"""

import heapq

import numpy as np

WORTHWHILE = 0.96  # a placement must cut the greatest load to this share to be preferred
_WORTH_MIXING = 0.92  # the same for ladders that share workers, and so hold each other up
_MOST_TRADED = 256  # replicas; with more, trading takes long and gains little


def expected_costs(chains: int, rungs: int) -> np.ndarray:
    """Return relative costs (chain, rung) for the first placement, before any are measured.

    Colder rungs take more leapfrog steps, and a sweep of the prior's rung is one draw and one solve.
    """
    costs = np.ones((chains, rungs))
    if rungs > 1:
        costs[:, :-1], costs[:, -1] = np.linspace(1.2, 0.8, rungs - 1), 0.1
    return costs


def greatest_load(owners: np.ndarray, costs: np.ndarray, overhead: float) -> float:
    """Return the busiest worker's load, which sets the pace of all."""
    loads = np.bincount(owners.ravel(), costs.ravel())
    loads[0] += overhead
    return float(loads.max())


def _trade(owners: np.ndarray, costs: np.ndarray, workers: int, overhead: float) -> np.ndarray:
    """Improve a placement by letting the busiest worker exchange a replica for a cheaper one, or for none."""
    replicas = len(owners)
    # Each worker gets a dummy replica that costs nothing, so that giving one away is an exchange too.
    owners, costs = np.append(owners, range(workers)), np.append(costs, np.zeros(workers))
    for _ in range(replicas):
        owners[replicas:] = range(workers)
        loads = np.bincount(owners, costs)
        loads[0] += overhead
        own = np.flatnonzero(owners == loads.argmax())
        # For each of the busiest worker's replicas (row) and each other (column): the load that their
        # exchange would shift, and the greater of the two workers' loads after it.
        shifted = costs[own, None] - costs
        after = np.maximum(loads.max() - shifted, loads[owners] + shifted)
        if after.min() >= 0.999 * loads.max():
            break
        row, taken = np.unravel_index(after.argmin(), after.shape)
        owners[[own[row], taken]] = owners[[taken, own[row]]]
    return owners[:replicas]


def _balanced(costs: np.ndarray, workers: int, overhead: float) -> np.ndarray:
    """Return owners in contiguous runs, unless another placement is clearly better balanced.

    Runs keep neighbouring rungs together, which saves messages. The other placement is greedy: the costliest
    replica left goes to the least loaded worker.
    """
    flat = costs.ravel()
    # Lay the costs end to end, cut the line into equal parts, and give each replica that of its middle.
    middles = overhead + np.cumsum(flat) - flat / 2
    in_runs = np.minimum(middles / (overhead + flat.sum()) * workers, workers - 1).astype(int)

    spread = np.empty_like(in_runs)
    # A heap of (load, -worker), so that a tie goes to the last worker, and not to worker 0.
    loads = sorted((overhead if worker == 0 else 0.0, -worker) for worker in range(workers))
    for replica in np.argsort(-flat, kind="stable"):
        load, worker = loads[0]
        spread[replica] = -worker
        heapq.heapreplace(loads, (load + flat[replica], worker))

    if len(flat) <= _MOST_TRADED:
        traded = (_trade(owners, flat, workers, overhead) for owners in (in_runs, spread))
        spread = min(traded, key=lambda owners: greatest_load(owners, flat, overhead))

    better = greatest_load(spread, flat, overhead) < WORTHWHILE * greatest_load(in_runs, flat, overhead)
    return (spread if better else in_runs).reshape(costs.shape)


def _by_ladder(costs: np.ndarray, workers: int, overhead: float) -> np.ndarray:
    """Return owners that give each ladder workers of its own, so that it never waits for another.

    Workers that are left over get no replica. They are the first ones, which frees worker 0 for storing.
    """
    each, spare = divmod(workers, len(costs))
    firsts = range(spare, workers, each)
    return np.array(
        [at + _balanced(own, each, overhead * (at == 0)) for at, own in zip(firsts, costs, strict=True)]
    )


def place(costs: np.ndarray, workers: int, overhead: float = 0.0) -> np.ndarray:
    """Return the worker of each replica, as an array (chain, rung) like its `costs`."""
    owners = _balanced(costs, workers, overhead)
    if 1 < len(costs) <= workers and costs.shape[1] > 1:
        apart = _by_ladder(costs, workers, overhead)
        if greatest_load(owners, costs, overhead) >= _WORTH_MIXING * greatest_load(apart, costs, overhead):
            return apart
    return owners

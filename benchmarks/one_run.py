"""One run to a trusted answer, on one thread. It uses only public names, so a release can run it too.

`python -m benchmarks.one_run CASE OPTIONS` prints the run's figures. OPTIONS are keywords of `parddc.sample`,
as JSON.
"""

import json
import os
import sys
import time
from typing import Any

import numpy as np
from arviz_stats.base import array_stats
from numba.core import event

import parddc
from benchmarks import public_data, real_cases


class Compiling(event.Listener):
    """Counts the CPU seconds that numba spends compiling kernels or loading them from its cache."""

    def __init__(self) -> None:
        self.seconds, self._depth = 0.0, 0

    def on_start(self, started: event.Event) -> None:
        if not self._depth:
            self.seconds -= time.process_time()
        self._depth += 1

    def on_end(self, ended: event.Event) -> None:
        self._depth -= 1
        if not self._depth:
            self.seconds += time.process_time()


def _series(run: Any, parameters: tuple[str, ...]) -> dict[str, np.ndarray]:
    draws = run.draws["posterior"]
    series = {"m": draws["m"].values, "scale": draws["scale"].values}
    series["loglik"] = run.draws["sample_stats"]["loglik"].values
    return series | dict(zip(parameters, np.moveaxis(draws["theta"].values, -1, 0), strict=True))


def _load_kernels(prior: dict[str, Any]) -> None:
    """Make a short run on a tiny sharp posterior. Kernels that load within a task would count as its work."""
    features = np.zeros((4, 2, 2))
    features[:, 1] = np.c_[np.ones(4), np.arange(4)]
    model = parddc.Model([np.eye(4)] * 2, features, 0.0)
    counts = 1e5 * parddc.solve(model, [-1.0, 0.7]).ccp
    run = parddc.sample(model, counts, prior=prior, warmup=400, draws=20, threads=1, progress=False)
    run.diagnose()


def figures(name: str, options: dict[str, Any]) -> dict[str, Any]:
    """Run a case with these keywords of `parddc.sample`, and return its time, verdict and estimates."""
    model, data = real_cases.BUILDERS[name]()
    _load_kernels(options["prior"])
    compiling, start, began = Compiling(), time.process_time(), time.perf_counter()
    with event.install_listener("numba:compiler_lock", compiling):
        run = parddc.sample(model, data, **{"threads": 1, "progress": False} | options)
    seconds = time.process_time() - start - compiling.seconds
    wall_seconds = time.perf_counter() - began - compiling.seconds
    try:
        series = _series(run, model.parameters)
    except parddc.InputError:  # the time limit came before the first draw
        return {"seconds": seconds, "draws": 0, "trusted": False}
    if not series["m"].size:
        return {"seconds": seconds, "draws": 0, "trusted": False}
    varying = [values.astype(float) for values in series.values() if np.ptp(values)]
    findings = run.diagnose().findings
    failed = [finding.check for finding in findings if finding.status == "failure"]
    warnings = [finding.check for finding in findings if finding.status == "warning"]
    shares = {m: (series["m"] == m).astype(float) for m in np.unique(series["m"]).tolist()}
    estimated = series | {f"P(m = {m})": share for m, share in shares.items() if np.ptp(share)}
    return {
        "seconds": seconds,
        "wall_seconds": wall_seconds,
        "compiling_seconds": compiling.seconds,
        "timing": json.loads((run.path / "run.json").read_text()).get("timing"),
        "draws": series["m"].shape[1],
        "trusted": not failed and "length" not in warnings,
        "failed_checks": failed,
        "warnings": warnings,
        "largest_rhat": max(float(array_stats.rhat(values)) for values in varying),
        "least_bulk_ess": min(float(array_stats.ess(values, method="bulk")) for values in varying),
        "divergent_share": float(run.draws["sample_stats"]["diverging"].mean()),
        "means": {name: float(values.mean()) for name, values in estimated.items()},
        "errors": {name: float(array_stats.mcse(values.astype(float))) for name, values in estimated.items()},
    }


if __name__ == "__main__":
    try:
        found = figures(sys.argv[1], json.loads(sys.argv[2]))
    except public_data.MissingFile as missing:
        sys.exit(str(missing))
    if os.environ.get("PMI_RANK", os.environ.get("OMPI_COMM_WORLD_RANK", "0")) == "0":
        print(json.dumps(found))

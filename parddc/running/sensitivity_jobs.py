"""Does the jobs of a sensitivity analysis on all workers, and keeps their results in its folder.

A job is one search: for the best fit at a distance from the logit (`Maximum`), for one end of a bound
(`End`), for its robust version (`Widening`), or for a breakdown distance. A *point* of a search has
coordinates t, which shift the parameters along the question's `axes`, and the log tilt u of the shocks'
weights.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parddc.inference.sensitivity.breakdown import Breakdown
from parddc.inference.sensitivity.curve import Do, Job
from parddc.inference.sensitivity.jobs import End, Maximum, Result
from parddc.inference.sensitivity.question import Question, TiltedPoint
from parddc.inference.sensitivity.searcher import Searcher
from parddc.inference.sensitivity.widening import Widening
from parddc.parallel.rounds import AllRanks, Round, Tick
from parddc.parallel.world import World
from parddc.running.sensitivity_keys import meaning_of
from parddc.running.task_progress import TaskProgress
from parddc.store.sensitivity import SensitivityFolder, digest

_ROUNDS = {Maximum: "best fits", End: "ends", Widening: "robust bounds", Breakdown: "breakdown distances"}


class Records:
    """Loads and saves the results of jobs in the folder of an analysis."""

    def __init__(self, path: Path, question: Question, names: Sequence[str]) -> None:
        settings = {
            "model": digest(question.model),
            "data": digest(*question.observations.fingerprint.values()),
            "points": len(question.support.weights),
            "smoothness": question.support.smoothness,
            **{name: getattr(question, name) for name in ("level", "signs", "starts")},
        }
        self._meanings, self._axes = {name: meaning_of(question, name) for name in names}, question.axes
        self._searcher = Searcher(question)
        self._outdated: set[str] = set()
        # Earlier releases searched such models with wrong slopes, so their records must not be found.
        self._revision = (
            ("mean transitions",) if question.model.horizon and question.model.transition_prior else ()
        )
        self.folder = SensitivityFolder(path, settings)

    def _key(self, job: Maximum | End | Breakdown) -> str:
        """Return the name of a job's record, which changes with the meaning of its quantity."""
        return digest(job.name, self._meanings.get(getattr(job, "quantity", "")), *self._revision)

    def _record(self, point: TiltedPoint) -> list[np.ndarray]:
        """Return a point as it is stored: t, u, and the shift of the parameters that t stands for."""
        return [*point, self._axes @ point.t]

    def _point(self, record: Sequence[Any]) -> TiltedPoint:
        """Return a stored point. Another CPU may have had other axes, and then t comes from the shift."""
        t, u, shift = map(np.array, record)
        if not np.allclose(self._axes @ t, shift, rtol=1e-9, atol=0):
            t = np.linalg.lstsq(self._axes, shift)[0]
        return TiltedPoint(t, u)

    def _still_holds(self, job: End, result: Result) -> bool:
        """Return whether a stored end's point still gives its value.

        A record's key cannot show every change, such as that of a file which an outcome reads.
        """
        if result.point is None:
            return True
        trial = self._searcher.fresh(job.quantity, job.distance).evaluate(result.point)
        reach = abs(result.value - result.estimate)
        return trial is not None and abs(trial.value - result.value) <= 1e-4 * reach + 1e-7 * trial.size

    def verify(self, jobs: Sequence[Job]) -> None:
        """Check the stored ends among `jobs`. If one is outdated, so are all records of its quantity."""
        for job in jobs:
            if isinstance(job, End) and (result := self.load(job)) and not self._still_holds(job, result):
                self._outdated.add(job.quantity)

    def load(self, job: Job) -> Result | None:
        """Return a job's stored result, or None if it has none that can be used.

        Robust ends are never stored, since they are quick and depend on the clusters.
        """
        if isinstance(job, Widening) or getattr(job, "quantity", None) in self._outdated:
            return None
        with suppress(KeyError, TypeError, ValueError):  # a missing or damaged record only costs its search
            record = self.folder.load(self._key(job))
            point = self._point(record["point"]) if record["point"] else None
            others = tuple(map(self._point, record.get("others", ())))
            numbers = {name: record[name] for name in ("value", "status", "steps", "estimate", "loglik")}
            numbers["stalls"] = record.get("stalls", 0)
            return Result(
                **numbers, point=point, multiplier=record.get("multiplier", math.nan), others=others
            )
        return None

    def save(self, job: Job, result: Result) -> None:
        """Store a job's result."""
        if isinstance(job, Widening):
            return
        points = {
            "point": result.point and self._record(result.point),
            "others": list(map(self._record, result.others)),
        }
        self.folder.save(self._key(job), {"job": job.name, **result._asdict(), **points})


def _begin(question: Question, tick: Tick) -> Callable[[Job], Any]:
    """Return the function with which one worker does jobs."""
    searcher = Searcher(question, tick)
    return lambda job: job(searcher)


def job_runner(world: World, question: Question, records: Records | None, progress: bool) -> Do:
    """Return the function that does a round of jobs. All ranks call it, and only rank 0 has `records`."""
    workers = AllRanks(world, TaskProgress() if progress else None)

    def do(jobs: Sequence[Job]) -> list[Any]:
        if not jobs:
            return []
        with world.together():
            if records:
                records.verify(jobs)
        round = Round(_ROUNDS[type(jobs[0])], partial(_begin, question), jobs, threads=len(jobs), keys=jobs)
        return workers.results(round, records)

    return do

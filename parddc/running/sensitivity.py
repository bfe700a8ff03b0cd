"""`parddc.sensitivity`: from a model and its data to bounds."""

import logging
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from parddc.data.reading import with_data
from parddc.errors import InputError
from parddc.inference.defaults.signs import stated_signs
from parddc.inference.sensitivity.curve import DISTANCES, Request, analyse, end_jobs, maxima
from parddc.inference.sensitivity.question import Question, pose
from parddc.model.model import Model
from parddc.model.parameters.draws import Draws
from parddc.outcomes.estimands import Estimands
from parddc.parallel.launcher import connect, local_cores
from parddc.parallel.threads import ThreadWorld
from parddc.parallel.world import World
from parddc.report.bounds.sensitivity import Bounds, files
from parddc.running.sensitivity_jobs import Records, job_runner
from parddc.store.folder import RunFolder
from parddc.support.words import quoted

_POSTERIOR_DRAWS = 100


class Task(NamedTuple):
    """Everything that an analysis is asked, checked."""

    question: Question
    request: Request
    posterior: Draws | None


def _posterior(folder: RunFolder, model: Model) -> Draws:
    """Return evenly spaced draws of a run, which serve as a benchmark."""
    folder.require_draws()
    if folder.target.model.choices != model.choices:
        raise InputError(
            f"The run in {folder.path} has other choices than this model. Give a run of this model."
        )
    draws = folder.draws()
    return draws.take(np.unique(np.linspace(0, len(draws.theta) - 1, _POSTERIOR_DRAWS).astype(int)))


def task_of(
    model: Model,
    data: Any,
    counterfactuals: Mapping[str, Any] | None,
    parameters: Mapping[str, Any] | None,
    run: Any,
    asked: tuple[Any, Any, Any],
    **settings: Any,
) -> Task:
    """Check what is asked, and fit the logit from which the searches start.

    `asked` holds the quantities, distances and thresholds, and `settings` are those of `pose`.
    """
    if not isinstance(model, Model):
        raise InputError(f"model must be a parddc.Model, but it is a {type(model).__name__}.")
    model, data = with_data(model, data)
    estimands = Estimands.resolve(model, counterfactuals, data=data)
    request, posterior = Request.checked(model, estimands, *asked), None
    if run is not None:
        if not isinstance(path := getattr(run, "path", run), str | PathLike):
            raise InputError(f"run must be a Run or its folder, not {quoted(run)}.")
        posterior = _posterior(RunFolder(Path(path).expanduser()), model)
    question = pose(
        model, data, estimands, stated_signs(model, parameters), names=list(request.thresholds), **settings
    )
    return Task(question, request, posterior)


def carry_out(
    world: World,
    read: Callable[[], Task],
    out: Path | None = None,
    progress: bool = True,
    part: tuple[int, int] | None = None,
) -> Bounds | None:
    """Carry out an analysis on all ranks. Rank 0 calls `read` and writes to `out`.

    With a `part` (i, n), only every n-th end of a bound is found and stored, from the i-th on, and nothing is
    returned.
    """
    with threadpool_limits(1):
        task = records = None
        with world.together():
            if world.rank == 0:
                task = read()
                records = Records(out, task.question, list(task.request.thresholds)) if out else None
        question, request, posterior = world.broadcast(task)
        do = job_runner(world, question, records, progress)
        if part:
            jobs = end_jobs(request.thresholds, maxima(request.grid, do))[part[0] - 1 :: part[1]]
            do(jobs)
            if world.rank == 0:
                logging.getLogger("parddc").info(
                    "Part %d of %d is done. Gather the parts by leaving out --part.", *part
                )
            return None
        analysis = analyse(question, request, do)
        with world.together():
            bounds = Bounds(analysis, posterior)
            if records:
                records.folder.publish(files(bounds))
        return bounds


def of_run(folder: RunFolder, level: float, quantities: Sequence[str] | None) -> Bounds:
    """Return the default bounds for a run's model and data, with its posterior as a benchmark."""

    def read() -> Task:
        target = folder.target
        request = Request.checked(target.model, folder.estimands, quantities, DISTANCES, None)
        question = pose(
            target.model,
            folder.data,
            folder.estimands,
            dict(target.prior.signs),
            level=level,
            names=list(request.thresholds),
            design=folder.design,
        )
        return Task(question, request, _posterior(folder, target.model))

    bounds = carry_out(ThreadWorld(local_cores()), read)
    assert bounds
    return bounds


def sensitivity(
    model: Model,
    data: Any,
    counterfactuals: Mapping[str, Any] | None = None,
    *,
    quantities: str | Sequence[str] | None = None,
    distances: Sequence[float] = DISTANCES,
    smoothness: float = 0.5,
    level: float = 0.95,
    thresholds: Mapping[str, float] | None = None,
    parameters: Mapping[str, Any] | None = None,
    run: Any = None,
    points: int | None = None,
    starts: int | None = None,
    out: str | PathLike[str] | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Bounds:
    """Bound quantities over all shocks within some distances of the logit's. It needs no sampling.

    Under an MPI launcher every rank must call it, and each gets the result.

    Args:
        model: a `Model`. Its `known` coefficients are held. If `estimate_transitions` made it, the robust
            bounds allow for that estimate's error.
        data: counts in `model.shape`, a DataFrame, a path, or what `read_data` returned.
        counterfactuals: a dictionary by name, as for `sample`; by default none.
        quantities: parameters, outcomes, "counterfactual.outcome" or "counterfactual.outcome.change".
            By default the changes, or without any the outcomes, or else the parameters.
        distances: Kullback-Leibler divergences from the logit, up to 100. At 0 the bounds are its
            likelihood-ratio interval.
        smoothness: the scale of the Gumbel noise that all shocks keep, from 0.02 to 0.99. Less allows more.
        level: the confidence level.
        thresholds: by quantity, the value whose breakdown distance is sought; by default 0 for changes and
            parameters. These quantities are bounded too.
        parameters: a dictionary as for `sample`, of which only each "sign" counts.
        run: a `Run` of this model, or its folder, whose posterior becomes a benchmark; by default none.
        points: with three choices or more, the number of points that carry the shocks: a power of two, by
            default 1,024 to 4,096.
        starts: how hard to look beyond a local optimum, from 1; by default 3 with two choices, else 1.
        out: a folder for the tables, the figures and each finished search, from which the same call resumes.
            By default nothing is written.
        threads: the cores to use without a launcher; by default all. They do not change the result.
        progress: whether to show progress on standard error.

    Returns:
        `Bounds`, which print as tables with a sentence under each, and have `to_dict`, `render` and `figure`.

    Example:
        >>> model = parddc.rust(states=5, discount=0.9)
        >>> counts = 50 * parddc.solve(model, [2.0, -0.5]).ccp
        >>> subsidy = {"subsidy": {"payoffs": {"choices": "replace", "parameter": "theta0", "add": 0.25}}}
        >>> bounds = parddc.sensitivity(model, counts, subsidy, distances=[0, 0.01], starts=1)
        >>> bounds.to_dict()["quantities"]["subsidy.replacements.change"]["lower"][1] > 0
        True
    """

    def read() -> Task:
        settings = {"smoothness": smoothness, "level": level, "points": points, "starts": starts}
        return task_of(
            model, data, counterfactuals, parameters, run, (quantities, distances, thresholds), **settings
        )

    bounds = carry_out(connect(threads), read, None if out is None else Path(out).expanduser(), progress)
    assert bounds
    return bounds

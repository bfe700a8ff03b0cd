"""Provides `parddc.sample`, and the steps of a run that all its processes share."""

import logging
import tempfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before its threads can be limited)
from threadpoolctl import threadpool_limits

from parddc.data.reading import with_data
from parddc.errors import InputError
from parddc.model.model import Model
from parddc.parallel.compiling import compiled, heeding
from parddc.parallel.coordinator import TIME_LIMIT
from parddc.parallel.engine import rehearse, run_replicas
from parddc.parallel.launcher import connect
from parddc.parallel.signals import RESUME_ME, Signals, Stopped
from parddc.parallel.warming import Leader, warm_up_together
from parddc.parallel.world import World
from parddc.running.compiling_ahead import compiling_ahead
from parddc.running.job import Ending, Inputs, Job
from parddc.running.options import Options, checked_options
from parddc.running.progress import display
from parddc.store.destination import Destination
from parddc.store.folder import RunFolder, TemporaryRunFolder

if TYPE_CHECKING:
    from parddc.running.run import Run


def execute(world: World, signals: Signals, read: Callable[[], Inputs], options: Options) -> Ending:
    """Do a run. Every process calls this, but only rank 0 calls `read` or touches the folder."""
    signals.listen()
    try:
        with heeding(signals), compiling_ahead(world):
            return _steps(world, signals, read, options)
    except Stopped as signal:
        if world.rank == 0:
            logging.getLogger("parddc").warning("Stopped by %s. Resume the run to go on.", signal)
        return Ending(str(signal), False)


def _steps(world: World, signals: Signals, read: Callable[[], Inputs], options: Options) -> Ending:
    """Read the inputs, compile, warm up, sample and finish.

    Only rank 0 has a `job`. Its steps lie within `world.together()`, so that a failure is raised on all
    ranks.
    """
    job = assignment = plan = leader = ending = None
    with threadpool_limits(1), ExitStack() as stack:
        with world.together():
            if world.rank == 0:
                destination = stack.enter_context(Destination(options.out, options.resume))
                with signals.promptly():
                    job = Job(read(), options, destination, world)
        workload = world.broadcast(job.workload if job else None)
        rehearsal = compiled(world, lambda: rehearse(workload), signals.check)
        with display(options.progress and world.rank == 0) as show:
            with world.together():
                if job:
                    assignment = job.begin(rehearsal, signals.started, show)
                    plan = job.stored_plan
                    if plan is None:
                        leader = Leader(assignment, signals, world.workers)
            (plan,) = world.broadcast((plan,))  # in a tuple, since None itself cannot be broadcast
            plan = plan or warm_up_together(world, workload, signals, leader)
            if plan is None:
                stopped = job.stop_in_warmup(str(leader.stopped_by)) if job and leader else None
                return world.broadcast(stopped)
            workload = workload._replace(plan=plan)
            if len(plan.starts):  # the plan may bring moves that have yet to be compiled
                compiled(world, lambda: rehearse(workload), signals.check)
            with world.together():
                if job and assignment:
                    assignment = job.following(plan, assignment, leader.timing if leader else [])
            coordinator = run_replicas(world, workload, signals, assignment)
        with world.together():
            if job and coordinator:
                with signals.promptly():
                    ending = job.end(coordinator, world.kind)
    return world.broadcast(ending)


def sample(
    model: Model,
    data: Any,
    *,
    out: str | PathLike[str] | None = None,
    prior: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
    counterfactuals: Mapping[str, Any] | None = None,
    chains: int | str | None = None,
    rungs: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int | None = None,
    seed: int | None = None,
    algorithm: str | None = None,
    components: int | None = None,
    resume: bool = False,
    time_limit: float | str | None = None,
    until_converged: bool = False,
    rhat: float | None = None,
    ess: float | None = None,
    max_draws: int | None = None,
    checkpoint_every: float | str | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> "Run":
    """Sample the posterior of the payoff parameters, the distribution of the shocks, and the outcomes.

    It runs on the local cores, or on the ranks of an MPI launcher, which must all make the call. After a
    checkpoint, Ctrl-C raises KeyboardInterrupt, and SIGTERM or SIGUSR1 raise SystemExit(75).

    Args:
        model: a `Model`. Its `outcomes` are evaluated at every draw.
        data: counts in `model.shape`, what `read_data` returned, or a DataFrame or path that needs none of
            its keywords.
        out: a new folder for the run. Without one, the draws last as long as the returned `Run`.
        prior: the prior of the shocks, which are a mixture of m components. A key left out has the value in
            the model's `defaults`, or else that below. "Rows" state a mixture of normals as
            [[weight, mean, sd], ...]. u is the size of the logit's shocks: 1, unless a coefficient that is
            known or fixed at a number, or terminal values given as numbers, set other units.
            family: "gumbel", the default, in which choice 0 has no shock (see `Mixture`); or "logit", in
                which every choice has a shock and m = 1 is the dynamic logit (see `LogitMixture`).
            location: rows for each location; [[1, 0, 2u]], or wider if the logit fit calls for it.
            log_scale: rows for the log of each component's own scale; [[1, log u, 1]].
            log_common_scale: rows for the log of a factor in all scales; [[1, 0, 0.01]].
            concentration: the weights are Dirichlet, with concentration / m each; 10.
            m_rate: P(m) is proportional to exp(-m_rate * m * log(m) ** m_power); 0.05.
            m_power: the power in that formula; 5.
            max_components: the cap on m, at most 50; 10.
            smoothness: below 1; no component's scale is under this share of the usual one; 0.
            order: with hidden types, sums of parameters that must not be negative, as weights by name:
                [{"cost_high": 1, "cost_low": -1}]. By default they fix the labels, if those could swap.
        parameters: for any parameter, a dictionary with keys of those below: {"price": {"fixed": -1}}.
            Of those that the model's `defaults` leave open too, the intercepts are held at their logit
            estimates. So is the coefficient most clearly not zero, if there is one and nothing else sets the
            scale. The rest get wide normal priors. Results are restated in the logit's units, so a held
            parameter has a posterior too.
            fixed: holds it in sampling, at a number or at its "logit" estimate.
            prior: samples it under these rows instead.
            sign: 1 or -1, which the reported parameter must have: in the prior, the logit fit and the sets.
        counterfactuals: changes under which to evaluate the outcomes too, by name; by default none. Each is a
            `Counterfactual`, whose help has the details, or a dictionary of its arguments.
            set, scale, shift: parameters to set, multiply or add to, as in {"scale": {"price": 0.8}}.
            discount: another discount factor.
            payoffs: additions to payoffs, as in [{"choices": "replace", "add": 1.5}].
            unavailable: choices to close, as in [{"choices": "keep", "states": 9}].
            after, lasts: the periods until the change begins, and for which it holds.
            features, transitions, available, terminal: arrays that replace the model's.
            keywords: keywords of the function that built the model. Any other key is taken for one.
        chains: the number of chains; by default 4. "auto" gives each rank or thread one, and at least 4.
        rungs: tempered replicas a chain; by default 1, which is no tempering.
        warmup: the length of warm-up, which stores no draws; by default 1000. From 400 on, the chains share a
            warm-up that searches for modes, as large samples need. Below that it is the sweeps of each chain.
        draws: stored draws a chain; by default 5000, or with `until_converged` as few as will do.
        thin: sweeps a stored draw; by default 1.
        seed: the random seed; by default 0.
        algorithm: "default", or "paper" for the sampler of Norets and Shimizu.
        components: holds m at this number. By default m is sampled.
        resume: whether to continue the run in `out`, or start it if there is none. Settings left out keep
            that run's values, more `draws` extend it, and any other difference from it is refused.
        time_limit: seconds, or text such as "45m" or "11:30:00", after which to save and return an
            unfinished run. By default there is no limit.
        until_converged: whether to go on past `draws` until every quantity meets `rhat` and `ess`.
        rhat: with `until_converged`, the bound on R-hat; by default 1.01.
        ess: with `until_converged`, the least bulk and tail effective sample size; by default 400.
        max_draws: with `until_converged`, the draws a chain at which to give up; by default 200,000.
        checkpoint_every: the time between checkpoints, written as `time_limit`; by default 2 to 30 seconds.
        threads: the cores of each process; by default all, but under a launcher those that Slurm gives a
            task, or one. Large models with a finite horizon or no future can use several for one replica.
        progress: whether to show progress on standard error.

    Returns:
        A `Run`, with the `draws` and methods such as `summary`, `diagnose` and `report`. An outcome under a
        counterfactual is named "counterfactual.outcome", and its change "counterfactual.outcome.change".

    Example:
        >>> model = parddc.rust(states=10, discount=0.9)
        >>> panel = parddc.simulate(model, [3.0, -0.3], units=20, periods=30)
        >>> subsidy = {"subsidy": {"payoffs": {"choices": "replace", "parameter": "theta0", "add": 0.25}}}
        >>> run = parddc.sample(model, panel, counterfactuals=subsidy, chains=2, warmup=100, draws=100)
        >>> run.draws["posterior"]["subsidy.replacements.change"].shape
        (2, 100)
    """
    from parddc.running.run import Run

    def read() -> Inputs:
        if not isinstance(model, Model):
            raise InputError(f"model must be a parddc.Model, but it is a {type(model).__name__}.")
        return Inputs(*with_data(model, data), prior, parameters, counterfactuals, {})

    with Signals() as signals, ExitStack() as on_failure:
        world = connect(threads)
        with world.together():
            if out is None and resume:
                raise InputError("resume needs out, the folder of the run to continue.")
            path = Path(tempfile.mkdtemp(prefix="parddc-") if out is None else out).expanduser().absolute()
            folder = TemporaryRunFolder(path) if out is None else RunFolder(path, lazy=True)
            if isinstance(folder, TemporaryRunFolder):
                on_failure.callback(folder.remove)
            settings = {"chains": chains, "rungs": rungs, "warmup": warmup, "draws": draws, "thin": thin}
            settings |= {"seed": seed, "components": components}
            targets = {"rhat": rhat, "ess": ess, "max_draws": max_draws}
            options = checked_options(
                path,
                {**settings, "algorithm": algorithm},
                resume,
                time_limit,
                until_converged,
                targets,
                checkpoint_every,
                progress,
            )
        ending = execute(world, signals, read, options)
        if out is None and world.size > 1:
            folder = world.broadcast(folder)  # it ends with its process, so each rank gets a copy
        if "SIGINT" in (ending.stopped_by, signals.received):
            raise KeyboardInterrupt
        if signals.received or ending.stopped_by not in (None, TIME_LIMIT):
            raise SystemExit(RESUME_ME)
        on_failure.pop_all()
    return Run(folder, code=model)

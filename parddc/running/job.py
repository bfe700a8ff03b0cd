"""Does rank 0's side of a run: what is read before sampling, and what is written around it.

The *target* is the posterior to sample. The *assignment* is what rank 0 needs to lead the chains, and the
*plan* is what warm-up hands to them.
"""

import copy
import logging
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from parddc.data.design import design_of
from parddc.data.observed import Data
from parddc.errors import InputError
from parddc.inference.defaults.target import build_target
from parddc.inference.stopping import StoppingRule
from parddc.inference.summaries.postprocessing import postprocess
from parddc.model.model import Model
from parddc.outcomes.declared import Declared
from parddc.outcomes.estimands import Estimands
from parddc.parallel.coordinator import Assignment, Coordinator, Progress
from parddc.parallel.engine import Rehearsal
from parddc.parallel.recorder import Recorder
from parddc.parallel.worker import Workload
from parddc.parallel.world import World
from parddc.running.blocks import PRIOR_DRAWS, BlockMaker
from parddc.running.options import Options
from parddc.sampler.plan import Plan
from parddc.sampler.replica import SAMPLER_VERSION
from parddc.sampler.settings import GROUPS, group_of
from parddc.store.destination import Destination
from parddc.store.folder import RunFolder
from parddc.support.words import Caution, plural

log = logging.getLogger("parddc")

MOST_REPLICAS = 20_000


class Inputs(NamedTuple):
    """Holds what a run estimates, from a specification or from the arguments of `sample`."""

    model: Model
    data: Data
    prior: Mapping[str, Any] | None
    parameters: Mapping[str, Any] | None
    counterfactuals: Mapping[str, Any] | None
    document: Mapping[str, Any]  # the tables of a specification


class Ending(NamedTuple):
    """Says how a run ended. `stopped_by` is None if it made all its draws."""

    stopped_by: str | None
    capped: bool  # at `max_draws`, short of the targets


class Job:
    """Settles a run's target and settings, opens its folder, and records how it went.

    The steps are `begin`, `following` once there is a plan, and `end`. `workload` is what all workers get.
    """

    def __init__(self, inputs: Inputs, options: Options, destination: Destination, world: World) -> None:
        self._options, self._destination, self._data = options, destination, inputs.data
        self._design = design_of(inputs.model, inputs.data)
        model = copy.copy(inputs.model)
        model.first_stages = ()  # they grow with the units, and every rank gets the model
        self._estimands = Estimands.resolve(model, inputs.counterfactuals, data=inputs.data)
        target, self._notes = build_target(model, inputs.data.observed, inputs.prior, inputs.parameters)
        written = inputs.document.get("sampler", {})
        target, settings = destination.settle(
            target, self._estimands, written, options.settings, world.workers
        )
        if options.stopping_rule and destination.is_new and "draws" not in {**written, **options.settings}:
            settings = replace(settings, draws=options.stopping_rule.first(settings.chains))
        self._notes = destination.kept_notes or self._notes
        if (replicas := settings.chains * settings.rungs) > MOST_REPLICAS:
            raise InputError(
                f"{settings.chains:,} chains of {settings.rungs:,} rungs are {replicas:,} replicas, but a "
                f"run has at most {MOST_REPLICAS:,}. Use fewer, or merge several runs."
            )
        if world.size > replicas + 1:  # one to spare stores the draws
            log.warning(
                "%s of the %s ranks have no chain, and will idle%s. To use them, pass --chains auto%s.",
                f"{world.size - replicas:,}",
                f"{world.size:,}",
                " after warm-up" if settings.shares_warmup else "",
                "" if destination.is_new else " to a new run",
            )
        for note in self._notes:
            log.log(logging.WARNING if isinstance(note, Caution) else logging.INFO, "%s", note)

        draws, sampled = settings.draws, max(destination.sweeps - settings.warmup, 0)
        begun = destination.inherited + math.ceil(sampled / settings.thin)
        while draws < begun:  # a run never gets shorter
            draws = (options.stopping_rule and options.stopping_rule.after(draws)) or begun
        self._settings = replace(settings, draws=draws)
        self._document = {**inputs.document, **target.to_tables()}
        self._blocks = BlockMaker(target, self._settings, self._estimands)
        destination.check_outcomes(self._blocks.quantities)
        self.workload = Workload(target, self._settings, self._blocks.posterior)
        self._capped = False
        self._expected_draws = options.stopping_rule.usual(settings.chains) if options.stopping_rule else 0

    def begin(self, rehearsal: Rehearsal, started: float, show: Callable[[Progress], None]) -> Assignment:
        """Open the folder, record the settings, tell the user what follows, and return the assignment.

        `rehearsal` shows the shapes of what will be stored. The time limit counts from the monotonic time
        `started`.
        """
        settings, options, destination = self._settings, self._options, self._destination
        rule = options.stopping_rule
        retuning = destination.take_over(SAMPLER_VERSION, rehearsal.snapshot)
        self._settings = settings = replace(settings, draws=max(settings.draws, destination.inherited))
        self._writer = destination.open(
            self.workload.target, self._data, self._estimands, settings, rehearsal.block
        )
        self._writer.write_design(self._design)
        streams = [[settings.seed, chain] for chain in range(settings.chains)]
        self._began_warmup = time.monotonic()
        self._timing: dict[str, Any] = {"set_up": self._began_warmup - started}
        warmup = "a few stages" if settings.shares_warmup else plural(settings.warmup, "sweep")
        if retuning:
            log.info(
                "This run was begun by an earlier release's sampler. Its %s a chain stay as they are. The "
                "chains go on after %s of tuning that are not stored.",
                plural(destination.inherited, "draw"),
                warmup,
            )
        if destination.draws_done(settings) == settings.draws:
            log.info("The run already has %s a chain.", plural(settings.draws, "draw"))
        else:
            self._describe(streams=streams, notes=self._notes, finished=False)
            self._announce(warmup)
        return Assignment(
            target=self.workload.target,
            settings=settings,
            checkpoint=destination.checkpoint,
            recorder=Recorder(self._writer, settings, options.checkpoint_every, destination.inherited),
            deadline=started + (options.time_limit or math.inf),
            more_draws=partial(self._more_draws, rule) if rule else None,
            expected_draws=lambda: max(self._expected_draws, self._settings.draws),
            show=show,
        )

    def _announce(self, warmup: str) -> None:
        """Tell the user what is about to be sampled. `warmup` is its length in words."""
        settings, destination = self._settings, self._destination
        if destination.sweeps:
            doing = f"Resuming, after {plural(destination.sweeps, 'sweep')},"
        else:
            doing = "Continuing" if destination.checkpoint else "Sampling"
        chains, draws = plural(settings.chains, "chain"), plural(settings.draws, "draw")
        if settings.rungs > 1:
            chains += f" of {settings.rungs} rungs"
        if self._options.stopping_rule:
            draws = f"at least {draws}"
        log.info("%s %s: %s of warm-up, then %s each.", doing, chains, warmup, draws)

    @property
    def stored_plan(self) -> Plan | None:
        """The plan that the chains follow, unless a shared warm-up has yet to make it."""
        checkpoint, settings = self._destination.checkpoint, self._settings
        if checkpoint and checkpoint.shared:
            return Plan.from_arrays(checkpoint.shared)
        has_all_draws = self._destination.draws_done(settings) == settings.draws
        if has_all_draws and not self._options.stopping_rule:
            return Plan()  # an earlier sampler has finished the run, so no sweep is made
        return None if settings.shares_warmup else Plan()

    def following(self, plan: Plan, assignment: Assignment, stages: list[dict[str, Any]]) -> Assignment:
        """Return the chains' assignment under a plan, and record what warm-up found.

        `stages` has the timing of warm-up's stages, for the manifest.
        """
        settings = self._settings
        self._timing |= {"warmup": time.monotonic() - self._began_warmup, "stages": stages}
        assignment.recorder.write_warmup_record(plan)
        if len(plan.starts) and not self._destination.inherited:  # the chains begin at warm-up's points
            if not self._destination.sweeps:
                # An earlier sampler's chains that have no draws yet start afresh too.
                assignment = assignment._replace(checkpoint=None)
            if settings.chains > GROUPS and settings.rungs == 1:
                self._describe(groups=[group_of(chain) for chain in range(settings.chains)])
        return assignment._replace(plan=plan)

    def stop_in_warmup(self, reason: str) -> Ending:
        """Tell the user that warm-up was stopped, and return that ending."""
        log.warning(
            "Stopped by %s in warm-up. Its finished tasks are kept in %s. Resume the run to go on.",
            reason,
            self._options.out,
        )
        return Ending(reason, False)

    def _describe(self, **entries: Any) -> None:
        self._writer.describe(self._settings, self._document, **entries)

    def _more_draws(self, rule: StoppingRule, folder: RunFolder) -> int | None:
        """Test convergence, and return the greater number of draws to go on to, or None to end the run."""
        draws = self._settings.draws
        if (shortfall := rule.shortfall(folder)) is None:
            return None
        state = f"After {plural(draws, 'draw')} a chain: {shortfall.message}"
        self._expected_draws = min(round(shortfall.factor * draws), rule.max_draws)
        if (more := rule.after(draws)) is None:
            self._capped = True
            log.warning(
                "%s The run has reached its cap without converging. Resume it with a higher one.", state
            )
        else:
            log.info("%s Going on to %s.", state, f"{more:,}")
            self._settings = replace(self._settings, draws=more)
            self._describe(finished=False)
        return more

    def end(self, coordinator: Coordinator, workers: str) -> Ending:
        """Record how the run went, and return its ending. `workers` is "rank" or "thread".

        If all draws are there, it also stores the prior's draws. What needs the code of outcomes written in
        Python is computed now, since the folder cannot keep that code.
        """
        if coordinator.done > self._destination.sweeps:
            self._describe(timing=self._timing | {"worker": workers} | coordinator.timing())
        if coordinator.stopped_by:
            log.warning(
                "Stopped by %s after %s, with a checkpoint in %s. Resume the run to go on.",
                coordinator.stopped_by,
                plural(coordinator.saved, "sweep"),
                self._options.out,
            )
            return Ending(coordinator.stopped_by, False)
        wanted = min(PRIOR_DRAWS, self._settings.chains * self._settings.draws)
        if self._writer.store.prior_rows != wanted:
            self._writer.write_prior(self._blocks.prior(wanted))
        self._describe(finished=True)
        if not all(isinstance(outcome, Declared) for outcome in self._estimands.outcomes.values()):
            postprocess(RunFolder(self._options.out), self._blocks.quantities, self._options.effort)
        return Ending(None, self._capped)

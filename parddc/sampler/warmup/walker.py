"""Defines a stage of warm-up and its tasks, and the walker on which a worker does them."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from parddc.sampler.plan import Plan
from parddc.sampler.replica import Replica
from parddc.sampler.settings import Settings
from parddc.sampler.target import Target
from parddc.sampler.warmup.hopping import Search, new_search

T = TypeVar("T")
Result = Sequence[np.ndarray]  # of floats, so that a checkpoint can hold it
Task = Callable[["Walker"], Result]

_STREAMS = 2**32  # no chain has this number, so no task shares a replica's random stream


class Stage(NamedTuple):
    """Holds tasks that may be done in any order, by any workers."""

    name: str
    tasks: Sequence[Task]
    plan: Plan = Plan()  # the moves and tuning with which each task begins
    work_left: float = 0  # the likelihoods that warm-up may need from here on; 0 if there is no new estimate
    notice: str = ""  # to tell the user as it begins
    provisos: tuple[str, ...] = ()  # what `work_left` takes for granted, each as a clause


# A part of warm-up. It yields each of its stages, is sent the tasks' results in order, and returns a T.
Stages = Generator[Stage, list[Any], T]


class Walker(Replica):
    """Does tasks of warm-up, as a replica that belongs to no chain.

    It forgets everything between tasks, and is not thread-safe.
    """

    def __init__(self, target: Target, settings: Settings) -> None:
        untempered = Settings(seed=settings.seed, components=settings.components, warmup=0)
        super().__init__(target, untempered, 0, 0)
        self.sweep.adapting_until = 2**62  # for ever
        self.sweep.observers = []
        self.plan, self._untuned = Plan(), self.tuning

    def position_of(self, state: np.ndarray) -> np.ndarray:
        """Return the position in a `state` that any release's sampler has stored."""
        self.adopt(state, np.ones(4, np.uint64))
        return self.position

    @cached_property
    def search(self) -> Search:
        """Return the working memory for climbs and hops."""
        return new_search(self.context)

    def do(self, stage: Stage, stage_number: int, task_number: int) -> Result:
        """Do a task. Its result depends on nothing but the stage, the two numbers and the seed."""
        key = (_STREAMS, stage_number, task_number)
        seed = np.random.SeedSequence(self.context.settings.seed, spawn_key=key)
        self.context.bits.state = np.random.PCG64DXSM(seed).state
        self.plan = stage.plan if len(stage.plan.tuning) else replace(stage.plan, tuning=self._untuned)
        self.take(self.plan)
        chain = self.context.chain
        chain.power, chain.adapting, chain.emulating = 1.0, False, False
        chain.statistics[:] = self.schedule.tallies[:] = 0
        return stage.tasks[task_number](self)

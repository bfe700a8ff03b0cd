"""Describes a Slurm job and its resources, and checks them before any script is written."""

import re
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parddc.errors import InputError
from parddc.sampler.settings import Settings
from parddc.support.checks import check_whole

MAX_TASKS = 10_000  # of an array
DEFAULT_MARGIN = 300  # seconds before its time limit at which a job is told to stop


def first_seed(seed: int) -> int:
    """Return the number to which each task of an array adds its id, to get its seed.

    With `seed + task`, the arrays of seeds 1 and 2 would share all their streams but one. The hash has
    52 bits, so that a task's seed survives any program that reads it as a double.
    """
    return int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]) >> 12


def slurm_seconds(time: str) -> int:
    """Return the seconds of a time limit in any of Slurm's six forms, rounded up to whole minutes."""
    match = re.fullmatch(r"(?:([0-9]{1,5})-)?([0-9]{1,7}(?::[0-9]{1,7}){0,2})", time)
    seconds = 0
    if match:
        parts = [int(part) for part in match[2].split(":")]
        # After days, or with three parts, the first is hours. Otherwise it is minutes.
        units = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
        seconds = 86400 * int(match[1] or 0) + sum(p * u for p, u in zip(parts, units, strict=False))
    if not seconds:
        raise InputError(
            f"--time must be a positive time in Slurm's form, but it is {time!r}. "
            "Write minutes (90), hours:minutes:seconds (12:00:00) or days-hours (2-12)."
        )
    return -(-seconds // 60) * 60


def _check_form(flag: str, value: str | None, pattern: str, form: str) -> None:
    """Refuse an option's value unless it is printable and matches `pattern`, which `form` describes."""
    if value is not None and not (re.fullmatch(pattern, value) and value.isprintable()):
        raise InputError(f"{flag} must be {form}, but it is {value!r}.")


@dataclass(frozen=True, kw_only=True)
class BatchJob:
    """Holds what both kinds of job have. Paths are absolute."""

    specification: Path
    folder: Path
    working_folder: Path
    settings: Settings  # of one run
    run_options: tuple[str, ...] = ()  # words for `parddc run`, but for the seed
    python: str = sys.executable
    partition: str | None = None
    account: str | None = None
    time: str | None = None
    memory: str | None = None
    margin: int | None = None
    setup: tuple[str, ...] = ()  # shell code
    sbatch: tuple[str, ...] = ()  # options as they would follow #SBATCH

    def __post_init__(self) -> None:
        _check_form("--partition", self.partition, r"\S+", "a name, or several joined by commas")
        _check_form("--account", self.account, r".+", "a name")
        _check_form("--memory", self.memory, r"(?i)[0-9]+([KMGT]B?)?", "a whole size like 500M or 8G")
        for option in self.sbatch:
            _check_form("--sbatch", option, r"-.+", "one line of sbatch's options, as in --sbatch=--qos=long")
        if self.margin is not None:
            check_whole("--margin", self.margin, 1, 65_535)  # the most that Slurm's --signal takes
        if self.time is not None and 2 * self.margin_seconds > slurm_seconds(self.time):
            raise InputError(
                f"--margin {self.margin} leaves less than half of --time {self.time} for sampling. "
                "Give a shorter margin or a longer time."
            )
        for path in (self.folder, self.working_folder):
            if "\n" in str(path):
                raise InputError(f"An #SBATCH line cannot hold the line break in {str(path)!r}. Rename it.")
        if "\\" in str(self.folder):
            raise InputError(
                f"Slurm drops backslashes from the names of logs, so it cannot write under {self.folder}. "
                "Choose another --out."
            )

    @property
    def margin_seconds(self) -> int:
        """Return how long before its time limit the job is told to stop."""
        if self.margin is not None:
            return self.margin
        return DEFAULT_MARGIN if self.time is None else min(DEFAULT_MARGIN, slurm_seconds(self.time) // 6)


@dataclass(frozen=True, kw_only=True)
class ArrayJob(BatchJob):
    """Describes independent runs, one a task, and a job that merges them."""

    tasks: int
    cpus: int

    def __post_init__(self) -> None:
        super().__post_init__()
        check_whole("--tasks", self.tasks, 1, MAX_TASKS)
        check_whole("--cpus", self.cpus, 1, 10_000)


@dataclass(frozen=True, kw_only=True)
class MpiJob(BatchJob):
    """Describes one run on MPI ranks."""

    ranks: int
    nodes: int | None
    launcher: str  # shell code
    cpus: int = 1  # a rank

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_form("--launcher", self.launcher, r".*\S.*", "a command such as 'srun --mpi=pmix'")
        replicas = self.settings.chains * self.settings.rungs
        check_whole("--cpus", self.cpus, 1, 10_000)
        check_whole("--ranks", self.ranks, 1, 10**7)
        if self.ranks > replicas:
            raise InputError(
                f"--ranks is {self.ranks}, but chains times rungs is only {replicas}, so ranks would idle. "
                "Raise --chains or --rungs, or lower --ranks."
            )
        if self.nodes is not None:
            check_whole("--nodes", self.nodes, 1, 10**7)
            if self.nodes > self.ranks:
                raise InputError(
                    f"--nodes is {self.nodes}, but the run has only {self.ranks} ranks. "
                    "Lower --nodes, or raise --chains, --rungs or --ranks."
                )

"""One Markov chain at one temperature, with its own random stream."""

import math
from collections.abc import Mapping

import numpy as np

from parddc.errors import InputError
from parddc.jit.structs import indices, zeros
from parddc.sampler.atlas_rung import AtlasRung
from parddc.sampler.chain import likelihood_at
from parddc.sampler.context import POINT_START, Context, Shared, part
from parddc.sampler.moves import MOVES
from parddc.sampler.schedule import EMULATED, PLAIN, level_efforts
from parddc.sampler.settings import Settings
from parddc.sampler.survey.notes import POINT, SIZE, Notebook
from parddc.sampler.survey.pooling import pooling_sweeps, strides
from parddc.sampler.survey.search import Searcher
from parddc.sampler.sweep import Sweep, advance, draw_from_prior, record
from parddc.sampler.target import Target

# Raise it whenever a change alters what a snapshot means. A new name in it shows itself.
SAMPLER_VERSION = 4

_STARTING_M = 4  # chains start at 1, 2, ... up to this, in turn
_PLAIN_TRIES, _ALL_TRIES = 100, 200
_WINDOW_ENDS = (1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)  # as shares of warm-up; the last window settles the step sizes


class Replica:
    """Its draws depend on the target, the settings, `chain` and `rung` alone."""

    def __init__(self, target: Target, settings: Settings, chain: int, rung: int) -> None:
        self.context = context = Context(target, settings, (chain, rung))
        self._generator, self.state, self.sweeps = np.random.Generator(context.bits), context.state, 0
        self.moves = [context[kind] for kind in MOVES if kind.applies(context)]
        if pooling_sweeps(settings):
            context[Notebook], context[Searcher]
            if settings.rungs > 1:
                context[AtlasRung]
        self.schedule = schedule = context.schedule
        schedule.chain, schedule.tallies = context.chain, zeros(len(self.moves), 2)
        self.sweep = Sweep(
            chain=context.chain,
            state=self.state,
            fixed_m=settings.components or 0,
            inverse_temperature=1.0,
            warmup=settings.warmup,
            first_power=min(1.0, 10 / max(target.counts.sum(), 1.0)),
            annealing=settings.warmup // 8 if settings.rungs == 1 else 0,  # swaps need the stated powers
            schedule=schedule,
            observers=[tuner.observe for tuner in context.tuners.values() if tuner.observe],
        )
        self._window_ends = sorted({int(share * settings.warmup) for share in _WINDOW_ENDS} - {0})
        self._checkpointed = {"state": self.state, "statistics": context.chain.statistics}
        self._checkpointed |= {
            f"{move.name}.tally": row for move, row in zip(self.moves, schedule.tallies, strict=True)
        }
        self.take({})
        spread = min(_STARTING_M, target.prior.max_components)
        self._start(settings.components or 1 + (settings.seed + chain + rung) % spread)
        context.chain.statistics[:] = 0

    def take(self, shared: Shared) -> None:
        """Go on with what the chains have learnt together."""
        sweep, chain = self.sweep, self.context.chain
        for tuner in self.context.tuners.values():
            tuner.take(shared)
        work = level_efforts(len(chain.log_efforts)) if self.context.is_level(shared) else shared
        regime, repeats = int(shared.get("regime", PLAIN)), float(work.get("repeats", 1))
        sweep.rounds, sweep.restarts_end = int(shared.get("rounds", 1)), int(shared.get("restarts_end", 0))
        sweep.searching = "searching" in shared
        sweep.stride, sweep.strides_end = strides(self.context, shared)
        if sweep.restarts_end or sweep.searching:
            sweep.search = self.context[Searcher].take_turn
        efforts = work.get("efforts", np.ones(len(chain.log_efforts)))
        chain.log_efforts[:] = np.log(efforts)
        # Giving a kernel to a struct compiles it, so moves that are not in use have a stand-in.
        used = [move.tries[regime] or (regime == EMULATED and move.emulated_tries) for move in self.moves]
        self.schedule.steps = [self.moves[i if use else 0].step for i, use in enumerate(used)]
        self.schedule.chances = np.array([move.chances(efforts) for move in self.moves])
        turns = [
            (move.stage, turn, i)
            for i, move in enumerate(self.moves)
            for turn in range(move.turns(regime, repeats))
        ]
        sweep.order = indices([i for _, _, i in sorted(turns)])
        # With no survey the rest of warm-up only tunes paths, so a third of the other moves will do.
        sweep.brief = indices([i for _, turn, i in sorted(turns) if turn % 3 == 0])
        poolings = pooling_sweeps(self.context.settings)
        easy = poolings and not shared and self.context.settings.rungs == 1
        sweep.brief_start = poolings[0] if easy else sweep.warmup
        if "relocations" in shared and not np.isnan(note := shared["relocations"][self.context.key[0]]).any():
            chain.point[:] = note[POINT:]
            for restore in getattr(chain, "restores", ()):
                restore()
            chain.problem.relative[:] = chain.start[:] = 0
            self.state[:2] = note[SIZE], likelihood_at(chain, chain.point, int(note[SIZE]), False)

    def _start(self, m: int) -> None:
        """A draw from the prior, with ever wider shocks if the data rule out many draws in a row."""
        for attempt in range(_ALL_TRIES):
            draw_from_prior(self.sweep, m, 0.2 * max(attempt - _PLAIN_TRIES, 0))
            if self.loglik > -math.inf:
                return
        raise InputError(
            f"No starting point was found: the likelihood is zero, or the model cannot be solved, at "
            f"{_ALL_TRIES} draws from the prior. Check the priors and the fixed parameters against the units "
            "of the features."
        )

    @property
    def m(self) -> int:
        return int(self.state[0])

    @property
    def loglik(self) -> float:
        return float(self.state[1])

    @property
    def inverse_temperature(self) -> float:
        """The power of the likelihood. At 0, a sweep is an exact draw from the prior."""
        return self.sweep.inverse_temperature

    @inverse_temperature.setter
    def inverse_temperature(self, value: float) -> None:
        self.sweep.inverse_temperature = value

    def advance(self, sweeps: int) -> None:
        """Do so many sweeps, without the GIL."""
        goal = self.sweeps + int(sweeps)
        for end in self._window_ends:
            if self.sweeps < end <= goal:
                self._advance_to(end)
                for tuner in self.context.tuners.values():
                    tuner.end_window(last=end == self.sweep.warmup)
                self.context.chain.statistics[:] = 0
        self._advance_to(goal)

    def _advance_to(self, goal: int) -> None:
        if goal > self.sweeps and self.sweeps in self._window_ends:  # until now, `learn` could read them
            self.schedule.tallies[:] = 0
        advance(self.sweep, goal - self.sweeps)
        self.sweeps = goal

    def record(self, row: np.ndarray) -> None:
        """Write the current draw, with the statistics since the last one, into a row of the `Layout`."""
        record(self.sweep, row)

    def uniform(self) -> float:
        """A number in [0, 1) from this replica's stream."""
        return self._generator.random()

    def move_counts(self) -> dict[str, tuple[int, int]]:
        """How often each move in use was tried and accepted, since warm-up."""
        rows = zip(self.moves, self.schedule.tallies, strict=True)
        return {move.name: (int(tried), int(accepted)) for move, (tried, accepted) in rows if tried}

    def snapshot(self) -> dict[str, np.ndarray]:
        """Everything that later sweeps depend on."""
        stream = self.context.bits.state["state"]
        words = [part for name in ("state", "inc") for part in divmod(stream[name], 2**64)]
        tuners = self.context.tuners.values()
        arrays = self._checkpointed | {
            f"{t.name}.{name}": array for t in tuners for name, array in t.save().items()
        }
        return {name: array.copy() for name, array in arrays.items()} | {
            "stream": np.array(words, dtype=np.uint64),
            "sweeps": np.array([self.sweeps]),
            "annealing": np.array([self.sweep.annealing]),
            "inverse_temperature": np.array([self.inverse_temperature]),
        }

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Go back to a `snapshot` of a replica that had taken what this one has."""
        for name, array in self._checkpointed.items():
            array[...] = snapshot[name]
        for tuner in self.context.tuners.values():
            tuner.restore(part(snapshot, tuner.name))
        self._restore_stream(snapshot["stream"])
        self.sweeps, self.sweep.annealing = int(snapshot["sweeps"][0]), int(snapshot["annealing"][0])
        self.sweep.done, self.inverse_temperature = self.sweeps, float(snapshot["inverse_temperature"][0])

    def _restore_stream(self, words: np.ndarray) -> None:
        a, b, c, d = map(int, words)
        self.context.bits.state = {
            **self.context.bits.state,
            "state": {"state": a << 64 | b, "inc": c << 64 | d},
        }

    def adopt(self, state: np.ndarray, stream: np.ndarray) -> None:
        """Begin warm-up, without annealing, where a replica of another sampler stood.

        Every sampler's state begins with m, the log-likelihood and the point, and ends with the variables.
        """
        prior, variables = self.context.chain.prior, sum(b.variables for b in self.context.layout.blocks)
        end = POINT_START + prior.head + int(state[0]) * prior.size
        self.state[:] = 0
        self.state[:end] = state[:end]
        self.state[len(self.state) - variables :] = state[len(state) - variables :]
        self._restore_stream(stream)
        self.sweep.annealing = 0

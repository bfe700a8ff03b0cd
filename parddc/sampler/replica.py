"""Runs one Markov chain at one temperature, with its own random stream."""

import math
from typing import Any

import numpy as np

from parddc.errors import InputError
from parddc.jit.structs import indices, zeros
from parddc.sampler import mixes
from parddc.sampler.chain import likelihood_at
from parddc.sampler.context import POINT_START, Context
from parddc.sampler.moves import MOVES
from parddc.sampler.plan import Arrays, Plan
from parddc.sampler.schedule import EQUAL_COST_REPEATS, equal_cost_chances
from parddc.sampler.settings import Settings
from parddc.sampler.sweep import Sweep, advance, draw_from_prior, record
from parddc.sampler.target import Target

# Raise it whenever a change alters what a snapshot, a plan or the result of a warm-up task means.
SAMPLER_VERSION = 6

STARTING_M = 4  # chains start at 1, 2, ... up to this, in turn
_PLAIN_TRIES = 100  # draws from the prior in search of a start, before the shocks are widened
_ALL_TRIES = 200  # before the search is given up
_WIDENING = 0.2  # that each further try adds to the log scales
_WINDOW_ENDS = (1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)  # as shares of warm-up; the last window settles the step sizes
_FIRST_CHOICES = 10  # annealing starts at the power at which the data weigh as much as so many choices


class Replica:
    """Makes sweeps of all moves, and saves and restores its state between them.

    Its draws depend on the target, the settings, the plan, `chain` and `rung` alone. It tunes itself over the
    first `settings.warmup` sweeps, unless it is told to `follow` a plan.
    """

    def __init__(self, target: Target, settings: Settings, chain: int, rung: int) -> None:
        self.context = context = Context(target, settings, (chain, rung))
        self._generator, self.state, self.sweeps = np.random.Generator(context.bits), context.state, 0
        self.moves = [context[kind] for kind in MOVES if kind.applies(context)]
        self.schedule = schedule = context.schedule
        schedule.chain, schedule.tallies = context.chain, zeros(len(self.moves), 2)
        self.sweep = Sweep(
            chain=context.chain,
            state=self.state,
            fixed_m=settings.components or 0,
            inverse_temperature=1.0,
            adapting_until=settings.warmup,
            first_power=min(1.0, _FIRST_CHOICES / max(target.counts.sum(), 1.0)),
            annealing=settings.warmup // 8 if settings.rungs == 1 else 0,  # swaps need the stated powers
            schedule=schedule,
            observers=[tuner.observe for tuner in context.tuners.values() if tuner.observe],
        )
        self._window_ends = sorted({int(share * settings.warmup) for share in _WINDOW_ENDS} - {0})
        self._checkpointed = {"state": self.state, "statistics": context.chain.statistics}
        self._checkpointed |= {
            f"{move.name}.tally": row for move, row in zip(self.moves, schedule.tallies, strict=True)
        }
        self._tuned = {
            f"{tuner.name}.{name}": array
            for tuner in context.tuners.values()
            for name, array in tuner.tuning.items()
        }
        variables = sum(block.variables for block in context.layout.blocks)
        self._variables = self.state[len(self.state) - variables :]
        self.take(Plan())
        spread = min(STARTING_M, target.prior.max_components)
        self.start_from_prior(settings.components or 1 + (settings.seed + chain + rung) % spread)
        context.chain.statistics[:] = 0

    def take(self, plan: Plan) -> None:
        """Take up a plan's moves, and its tuning if it has any."""
        for tuner in self.context.tuners.values():
            tuner.take(plan)
        if len(plan.tuning):
            for name, array in self.unpack_tuning(plan.tuning).items():
                self._tuned[name][...] = array
        self._set_schedule(plan)

    def _set_schedule(self, plan: Plan) -> None:
        """Set the order of the moves in a sweep, and the chance with which each is tried at each m."""
        context, chain = self.context, self.context.chain
        chances, repeats = np.ones(len(chain.log_frequencies)), 1.0
        if context.has_equal_cost(plan):
            chances, repeats = equal_cost_chances(len(chances)), EQUAL_COST_REPEATS
        elif len(plan.frequencies):
            repeats = plan.frequencies.max()
            chances = plan.frequencies / repeats
        chain.log_frequencies[:] = np.log(chances)
        self.schedule.chances = np.array([move.chances(chances) for move in self.moves])

        tries = plan.tries or (mixes.PAPER if context.settings.algorithm == "paper" else mixes.PLAIN)
        # Giving a kernel to a struct compiles it, so moves that are not in use have a stand-in.
        used = {*tries, *plan.emulated_tries}
        self.schedule.steps = [(move if move.name in used else self.moves[0]).step for move in self.moves]
        turns = [
            (move.phase, turn, i)
            for i, move in enumerate(self.moves)
            for turn in range(move.turns(tries.get(move.name, 0), repeats))
        ]
        self.sweep.order = indices([i for _, _, i in sorted(turns)])

    def follow(self, plan: Plan) -> None:
        """Take up a finished plan, and tune nothing further."""
        self.take(plan)
        self.sweep.adapting_until = self.sweep.annealing = 0

    @property
    def tuning(self) -> np.ndarray:
        """Return all that the tuners have learnt, as one vector."""
        return np.concatenate([array.ravel() for array in self._tuned.values()])

    def unpack_tuning(self, tuning: np.ndarray) -> dict[str, np.ndarray]:
        """Return the arrays of a `tuning` by "tuner.name". Leading axes stay as they are."""
        arrays, start = {}, 0
        for name, like in self._tuned.items():
            arrays[name] = tuning[..., start : start + like.size].reshape(tuning.shape[:-1] + like.shape)
            start += like.size
        return arrays

    @property
    def position(self) -> np.ndarray:
        """Return m, the point, and the blocks' own variables, as one vector."""
        return self.position_at(self.m, self.context.chain.point)

    def position_at(self, m: int, point: np.ndarray) -> np.ndarray:
        """Return the `position` of another point, with the present variables."""
        position = np.concatenate([[m], point, self._variables])
        position[1 + self.context.dimension(m) : 1 + len(point)] = 0
        return position

    def move_to(self, position: np.ndarray) -> None:
        """Go to a `position`, and solve the model there from a cold start."""
        chain, m = self.context.chain, int(position[0])
        chain.point[:], self._variables[:] = np.split(position[1:], [len(chain.point)])
        for restore in getattr(chain, "restores", ()):
            restore()
        chain.problem.relative[:] = 0
        chain.m, chain.loglik = m, likelihood_at(chain, chain.point, m, False)
        chain.start[:] = chain.problem.relative
        self.state[:2] = m, chain.loglik

    def start_from_prior(self, m: int) -> None:
        """Go to a draw from the prior, with ever wider shocks if the data rule out many draws in a row."""
        for attempt in range(_ALL_TRIES):
            draw_from_prior(self.sweep, m, _WIDENING * max(attempt - _PLAIN_TRIES, 0))
            if sum(block.improve_start(self.context.chain.point) for block in self.context.layout.blocks):
                self.move_to(self.position)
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
        """Return the power of the likelihood. At 0, a sweep is an exact draw from the prior."""
        return self.sweep.inverse_temperature

    @inverse_temperature.setter
    def inverse_temperature(self, value: float) -> None:
        self.sweep.inverse_temperature = value

    def skip_to(self, sweep: int) -> None:
        """Count the sweeps up to this one as done."""
        self.sweeps = self.sweep.done = sweep

    def advance(self, sweeps: int) -> None:
        """Do so many sweeps, without the GIL except where a window of warm-up ends."""
        goal = self.sweeps + int(sweeps)
        for end in self._window_ends:
            if self.sweeps < end <= goal:
                self._advance_to(end)
                self._end_window()
        self._advance_to(goal)

    def _advance_to(self, goal: int) -> None:
        advance(self.sweep, goal - self.sweeps)
        self.sweeps = goal

    def _end_window(self) -> None:
        """Let the tuners learn from a window of warm-up, and start the statistics and tallies afresh."""
        if self.sweeps <= self.sweep.adapting_until:
            for tuner in self.context.tuners.values():
                tuner.end_window(last=self.sweeps == self.sweep.adapting_until)
        self.context.chain.statistics[:] = self.schedule.tallies[:] = 0

    def record(self, row: np.ndarray) -> None:
        """Write the current draw, with the statistics since the last one, into a row of the `Layout`."""
        record(self.sweep, row)

    def uniform(self) -> float:
        """Return a number in [0, 1) from this replica's stream."""
        return self._generator.random()

    def move_counts(self) -> dict[str, tuple[int, int]]:
        """Return how often each move in use was tried and accepted, since warm-up."""
        rows = zip(self.moves, self.schedule.tallies, strict=True)
        return {move.name: (int(tried), int(accepted)) for move, (tried, accepted) in rows if tried}

    def _saved(self) -> dict[str, np.ndarray]:
        """Return the arrays of a snapshot by name. They are the replica's own, and not copies."""
        tuners = self.context.tuners.values()
        tuned = {f"{tuner.name}.{name}": array for tuner in tuners for name, array in tuner.save().items()}
        return self._checkpointed | tuned

    def snapshot(self) -> dict[str, np.ndarray]:
        """Return everything that later sweeps depend on, beside the plan."""
        stream = self.context.bits.state["state"]
        words = [word for name in ("state", "inc") for word in divmod(stream[name], 2**64)]
        return {name: array.copy() for name, array in self._saved().items()} | {
            "stream": np.array(words, dtype=np.uint64),
            "sweeps": np.array([self.sweeps]),
            "annealing": np.array([self.sweep.annealing]),
            "inverse_temperature": np.array([self.inverse_temperature]),
        }

    def restore(self, snapshot: Arrays) -> None:
        """Go back to a `snapshot` of a replica that had the same plan."""
        for name, array in self._saved().items():
            array[...] = snapshot[name]
        self._restore_stream(snapshot["stream"])
        self.skip_to(int(snapshot["sweeps"][0]))
        self.sweep.annealing = int(snapshot["annealing"][0])
        self.inverse_temperature = float(snapshot["inverse_temperature"][0])

    def _restore_stream(self, words: np.ndarray) -> None:
        """Set the random stream from the high and low words of its 128-bit state and increment."""
        state_high, state_low, inc_high, inc_low = map(int, words)
        stream: Any = {"state": state_high << 64 | state_low, "inc": inc_high << 64 | inc_low}
        self.context.bits.state = {**self.context.bits.state, "state": stream}

    def adopt(self, state: np.ndarray, stream: np.ndarray) -> None:
        """Go on, without annealing, from where a replica of another sampler stood.

        Every sampler's state begins with m, the log-likelihood and the point, and ends with the variables.
        """
        end = POINT_START + self.context.dimension(int(state[0]))
        self.state[:] = 0
        self.state[:end] = state[:end]
        self._variables[:] = state[len(state) - len(self._variables) :]
        self._restore_stream(stream)
        self.sweep.annealing = 0

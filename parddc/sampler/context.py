"""Builds a replica's compiled `Chain`, and keeps the tuners that its moves share."""

import math
from functools import partial
from typing import ClassVar, TypeVar, cast

import numpy as np
from scipy.special import gammaln

from parddc.jit.lanes import WIDTH, padded
from parddc.jit.structs import indices, zeros
from parddc.jit.ticker import Ticker
from parddc.sampler.blocks.components import ComponentBlock
from parddc.sampler.chain import STATISTICS, Chain, likelihood_at, prior_at
from parddc.sampler.density import Density
from parddc.sampler.layout import Layout
from parddc.sampler.plan import Arrays, Plan
from parddc.sampler.schedule import Schedule
from parddc.sampler.settings import Settings
from parddc.sampler.target import Target
from parddc.sampler.variates import stream_of

# The solver's tolerances for a sample of up to 1,000 choices. They shrink with the root of a larger one.
_TOLERANCES = {"tolerance": 1e-8, "gradient_tolerance": 1e-6, "rough_tolerance": 1e-5}
# The point's place in `state`. m and the log-likelihood come first, padded for alignment.
POINT_START = WIDTH


class Tuner:
    """Is the base of all that warm-up tunes. What it learns belongs in `tuning`, which walkers pool."""

    name: ClassVar[str]
    observe: partial | None = None  # a kernel to call after each sweep while a replica tunes itself

    def __init__(self, context: "Context") -> None:
        self.tuning: dict[str, np.ndarray] = {}

    def save(self) -> dict[str, np.ndarray]:
        """Return all that it keeps from one sweep to the next, for a checkpoint."""
        return self.tuning

    def take(self, plan: Plan) -> None:
        """Take up this tuner's part of a plan."""

    def pool(self, tunings: Arrays) -> None:
        """Combine the `tuning` of several walkers, which is stacked along a first axis."""
        for name, array in self.tuning.items():
            array[...] = tunings[name].mean(axis=0)

    def end_window(self, last: bool) -> None:
        """Learn from a window of warm-up. Nothing may change after the `last`."""


T = TypeVar("T", bound=Tuner)


class Context:
    """Holds what a replica's moves are built from. `context[SomeTuner]` gives its one tuner of that kind.

    `key` selects the replica's random stream. `state` is the one vector that a swap exchanges. It holds m,
    the log-likelihood, the point, the Bellman solution there, and last the blocks' own variables.
    """

    def __init__(self, target: Target, settings: Settings, key: tuple[int, ...]) -> None:
        self.target, self.settings, self.layout = target, settings, Layout(target, settings)
        self.key, self.schedule = key, Schedule()
        self.bits = np.random.PCG64DXSM(np.random.SeedSequence(settings.seed, spawn_key=key))
        self.tuners: dict[type[Tuner], Tuner] = {}
        components = self.layout[ComponentBlock]
        # The prior of each coordinate of a point with one component, as rows of [weight, mean, sd]
        self._kinds = [
            *(rows for block in self.layout.blocks for rows in block.priors),
            *components.component,
        ]

        prior, most = self._density(), components.most
        problem = target.sampled_observations.quickest(target.family, most, target.fixed)
        sharpness = math.sqrt(max(target.counts.sum() / 1000, 1.0))
        for name, tolerance in _TOLERANCES.items():
            setattr(problem, name, tolerance / sharpness)
        size = padded(prior.head + (most + 1) * prior.size)  # with room for a departing component
        ends = np.cumsum(
            [POINT_START, size, len(problem.relative), *(b.variables for b in self.layout.blocks)]
        )
        self.state = zeros(ends[-1])
        _, point, start, *variables = np.split(self.state, ends[:-1])
        self.chain = chain = Chain(
            prior=prior,
            stream=stream_of(self.bits),
            problem=problem,
            ticker=Ticker(),
            point=point,
            start=start,
            proposal=zeros(size),
            gradient=zeros(size),
            log_frequencies=zeros(most + 1),
            statistics=zeros(len(STATISTICS)),
        )
        chain.log_prior, chain.log_likelihood = partial(prior_at, chain), partial(likelihood_at, chain)
        self._add_block_kernels(variables)

    def _add_block_kernels(self, variables: list[np.ndarray]) -> None:
        """Give each block its own `variables`, and fill the chain's hooks with the blocks' kernels."""
        blocks = zip(self.layout.blocks, variables, strict=True)
        kernels = [block.kernels(self.chain, own) for block, own in blocks]
        for name in {name for each in kernels for name in each}:
            setattr(self.chain, name, [each[name] for each in kernels if name in each])

    def _density(self) -> Density:
        """Return the prior in the form that kernels read. If m is held, it has no prior to contribute."""
        prior, held = self.target.prior, self.settings.components
        rows = np.array([row for kind in self._kinds for row in kind])
        log_m = np.zeros(held) if held else prior.log_m_probabilities()
        m = np.arange(1, len(log_m) + 1)
        return Density(
            head=self.layout.head,
            size=len(self._kinds) - self.layout.head,
            normals=np.column_stack([rows, np.log(rows[:, 0] / rows[:, 2] / math.sqrt(2 * math.pi))]).copy(),
            starts=indices(np.cumsum([0, *map(len, self._kinds)])),
            concentration=prior.concentration,
            smoothness=prior.smoothness,
            least_scale=prior.least_scale,
            m_probabilities=np.r_[0.0, np.exp(log_m)],
            constants=np.r_[-np.inf, log_m - m * gammaln(prior.concentration / m)],
        )

    def dimension(self, m: int) -> int:
        """Return the number of coordinates of a point with m components."""
        return self.chain.prior.head + m * self.chain.prior.size

    def has_equal_cost(self, plan: Plan) -> bool:
        """Return whether sweeps are to cost the same at any m, as on a ladder with plain moves."""
        settings = self.settings
        is_rung = settings.rungs > 1 and settings.algorithm == "default"
        return is_rung and not settings.components and not plan.tries

    def prior_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the prior mean and variance of each kind of coordinate; 0 and 1 for the log weight."""
        tables = [np.array(rows or [[1.0, 0.0, 1.0]]).T for rows in self._kinds]
        means = np.array([weight @ mean for weight, mean, _ in tables])
        squares = [
            weight @ ((mean - centre) ** 2 + sd**2)
            for (weight, mean, sd), centre in zip(tables, means, strict=True)
        ]
        return means, np.array(squares)

    def __getitem__(self, kind: type[T]) -> T:
        """Return the replica's one tuner of this kind, which is made on first use."""
        if kind not in self.tuners:
            self.tuners[kind] = kind(self)
        return cast(T, self.tuners[kind])

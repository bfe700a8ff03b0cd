"""Holds what warm-up has learnt, in the form in which walkers and chains take it up."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

Arrays = Mapping[str, np.ndarray]


def part(arrays: Arrays, name: str) -> dict[str, np.ndarray]:
    """Return the arrays that are named "name.field", by field."""
    prefix = f"{name}."
    return {key.removeprefix(prefix): value for key, value in arrays.items() if key.startswith(prefix)}


def _nothing() -> np.ndarray:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Plan:
    """Specifies a Markov kernel, and where to start it. The empty plan leaves each replica to tune itself."""

    tries: Mapping[str, int] = field(default_factory=dict)  # of each move in a sweep; if empty, the plain mix
    emulated_tries: Mapping[str, int] = field(default_factory=dict)  # of each move in an emulated subchain
    frequencies: np.ndarray = field(default_factory=_nothing)  # by m, the factor on those tries
    tuning: np.ndarray = field(default_factory=_nothing)  # see `Replica.tuning`
    proposal: Arrays = field(default_factory=dict)  # see `proposal.fit.laid_out`
    emulator: Arrays = field(default_factory=dict)  # see `emulator.likelihood.set_nodes`

    starts: np.ndarray = field(default_factory=_nothing)  # a position for each group of chains
    burn_in: int = 0  # sweeps that an untempered chain makes from there before its first draw
    ladders_end_at_proposal: bool = False  # and not at the prior; see `proposal_rung`
    log_prior_mass: float = 0.0  # of the prior within its limits, which only such ladders need
    modes: Arrays = field(default_factory=dict)  # see `warmup.record`

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return all fields as arrays, for a checkpoint."""
        arrays: dict[str, np.ndarray] = {}
        for name, value in vars(self).items():
            if isinstance(value, Mapping):
                arrays |= {f"{name}.{key}": np.asarray(each) for key, each in value.items()}
            else:
                arrays[name] = np.asarray(value)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Invert `to_arrays`."""
        values: dict[str, Any] = {}
        plain = {name: array if array.ndim else array.item() for name, array in arrays.items()}
        for each in fields(cls):
            values[each.name] = plain.get(each.name, part(plain, each.name))
        return cls(**values)

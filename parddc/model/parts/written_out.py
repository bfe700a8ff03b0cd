"""Transitions that a model keeps as products, for whoever needs them as SciPy's matrices."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from parddc.model.parts.possible import with_self_loops
from parddc.model.transitions.matrices import Matrices, written_out
from parddc.support.arrays import frozen


class WrittenOutPeriods(Sequence[Matrices]):
    """Gives each period's matrices, and writes out their entries, which may take gigabytes, on first use.

    `available` is given if some states are impossible in some periods, and so need rows that stay put.
    """

    def __init__(self, products: Sequence[Matrices], available: np.ndarray | None) -> None:
        self._products, self._available = products, available

    @cached_property
    def _periods(self) -> tuple[Matrices, ...]:
        periods = tuple(map(tuple, written_out(self._products)))
        for matrices in periods:
            for matrix in matrices:
                frozen(matrix.data)
        return periods if self._available is None else with_self_loops(periods, self._available)

    def __len__(self) -> int:
        return len(self._products)

    def __getitem__(self, period: Any) -> Any:
        return self._periods[period]

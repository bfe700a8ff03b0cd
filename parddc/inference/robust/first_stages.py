"""Measures how results move with the estimates behind the transitions.

Derivatives come from finite differences, with the model built anew for each direction. That serves any
outcome and any kind of model. Where the estimates have more coordinates than there is time for, the
directions that matter most are taken exactly, and random ones measure what is left (Meyer and others, 2021).

A shift of the estimates is a vector in *standard coordinates*, in which their errors would be uncorrelated
with a variance of one if moves were independent and unweighted (see `data/first_stage.py`).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parddc.data.first_stage import FirstStage
from parddc.first_stages.records import sampled_stages
from parddc.inference.robust.shifting import EstimatedRows, periods_of
from parddc.model.model import Model
from parddc.model.transitions.merging import prior_rescaled
from parddc.outcomes.estimands import Estimands

DIRECTIONS = 16  # for posteriors and ends. On the clubs' 46, robust errors are within 1% of exact.
_STEP = 1e-3  # of a standard error
_LEADING_SHARE = 0.625  # of the directions, at most; the others are random


class StageGradient(NamedTuple):
    """Holds a result's derivatives in the standard coordinates of the first stages."""

    vector: np.ndarray
    noise: float = 0.0  # half the variance of its squared length, if that is only an estimate


class Directions(NamedTuple):
    """Holds the directions in which derivatives are taken, as orthonormal `columns` (coordinate, direction).

    Those after the first `exact` are a random sample from the remaining space, which has `others` dimensions.
    """

    columns: np.ndarray
    exact: int
    others: int

    def gradient(self, slopes: np.ndarray) -> StageGradient:
        """Return the gradient that has these slopes along the columns, or one of about its length."""
        random = len(slopes) - self.exact
        if not random:
            return StageGradient(self.columns @ slopes)
        rest = slopes[self.exact :] * np.sqrt(self.others / random)
        noise = (rest @ rest) ** 2 / random * (1 - random / self.others)
        return StageGradient(self.columns @ np.r_[slopes[: self.exact], rest], float(noise))


class FirstStages:
    """Shifts a model's transitions along the estimates of those `stages` that it still follows.

    The stages' coordinates lie end to end: `size` in all, of which `rank` are free, with each stage's in one
    of `slices`. Stages whose transitions are sampled come last. A posterior leaves those out, so its
    coordinates are the first of the logit's.
    """

    def __init__(self, model: Model, stages: Sequence[FirstStage], keeps_prior: bool = False) -> None:
        """With `keeps_prior`, shifted models keep their sampled transitions, which are not among these."""
        self.model, self._keeps_prior = model, keeps_prior
        sampled = sampled_stages(stages, model)
        found = [(stage, EstimatedRows(model, stage)) for stage in sorted(stages, key=sampled.__contains__)]
        self.stages = [stage for stage, rows in found if rows]
        self._rows = {model: [rows for _, rows in found if rows]}
        self.rank = sum(stage.rank for stage in self.stages)
        ends = np.cumsum([0, *(len(stage.law_of) for stage in self.stages)])
        self.size, self.slices = int(ends[-1]), list(map(slice, ends, ends[1:]))
        # Weights multiply the information, so the same change of a probability is more standard errors.
        weights = [np.mean(stage.copies * stage.scale) for stage in self.stages]
        self.step = _STEP * float(np.sqrt(min(weights, default=1.0)))

    def directions(self, most: int, leading: Sequence[np.ndarray] = ()) -> Directions:
        """Return all directions, or else `most` of them, of which the first span the `leading` gradients."""
        count, exact = min(most, self.rank), np.empty((self.size, 0))
        if not count:
            return Directions(exact, 0, 0)
        leading = [vector[: self.size] for vector in leading]
        leading = [vector / np.linalg.norm(vector) for vector in leading if np.linalg.norm(vector) > 0]
        if leading and count < self.rank:
            vectors, sizes, _ = np.linalg.svd(np.transpose(leading), full_matrices=False)
            exact = vectors[:, sizes > 1e-3 * sizes[0]][:, : int(_LEADING_SHARE * count)]
        random = np.random.default_rng(0).standard_normal((self.size, count - exact.shape[1]))
        for stage, own in zip(self.stages, self.slices, strict=True):
            random[own] = stage.project(random[own])
        columns = np.linalg.qr(np.hstack([exact, random]))[0]
        if count == self.rank:
            return Directions(columns, count, 0)
        return Directions(columns, exact.shape[1], self.rank - exact.shape[1])

    def rows_of(self, model: Model) -> list[EstimatedRows]:
        """Return each stage's rows in the baseline's model, or in a counterfactual's."""
        if model not in self._rows:
            self._rows[model] = [EstimatedRows(model, stage) for stage in self.stages]
        return self._rows[model]

    def _shifted(self, model: Model, shift: np.ndarray) -> Model:
        """Return the model with its estimated transitions moved by `shift`, in standard coordinates."""
        if not any(self.rows_of(model)):
            return model
        periods = periods_of(model)
        for rows, own in zip(self.rows_of(model), self.slices, strict=True):
            rows.shift(periods, shift[own])
        prior = prior_rescaled(model, periods) if self._keeps_prior else None
        return model.replace(transitions=periods if len(periods) > 1 else periods[0], transition_prior=prior)

    def along(self, directions: Directions, estimands: Estimands) -> Iterator[tuple[Model, Estimands]]:
        """Yield the model and its counterfactuals one `step` along each direction."""
        changed = dict.fromkeys(case.model for case in estimands.scenarios.values() if case.model)
        for shift in self.step * directions.columns.T:
            models: dict[Model | None, Model] = {model: self._shifted(model, shift) for model in changed}
            scenarios = {
                name: replace(case, model=models.get(case.model))
                for name, case in estimands.scenarios.items()
            }
            yield self._shifted(self.model, shift), replace(estimands, scenarios=scenarios)

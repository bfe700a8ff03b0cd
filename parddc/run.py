"""A finished or unfinished run, and all that can be asked of it."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parddc.inference.diagnose import diagnose
from parddc.inference.new_questions import evaluate
from parddc.inference.posterior import Posterior
from parddc.inference.summary import check_level, summarise
from parddc.io.folder import RunFolder
from parddc.report.diagnosis import Diagnosis
from parddc.report.summary import Summary

if TYPE_CHECKING:
    from xarray import DataTree

    from parddc.models.model import Model


class Run:
    """A run folder as it stood when first read. To see draws that were added later, open it again."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder = folder
        self._posterior = Posterior(folder)

    def __repr__(self) -> str:
        return f"<Run at {str(self.path)!r}>"

    @property
    def path(self) -> Path:
        """The run's folder."""
        return self._folder.path

    @property
    def finished(self) -> bool:
        """Whether the run has all the draws that were asked for."""
        return self._folder.finished

    @property
    def model(self) -> Model:
        """The model that was sampled, as the folder stores it."""
        return self._folder.target.model

    @cached_property
    def draws(self) -> DataTree:
        """The groups posterior, sample_stats and prior, and tempering if there were rungs."""
        return self._folder.tree()

    def summary(self, level: float = 0.95, *, effort: int = 1) -> Summary:
        """Estimates, intervals and credible sets at `level`, with convergence diagnostics.

        `effort` multiplies the search for the likelihood set's endpoints.
        """
        return Summary(summarise(self._posterior, level, effort))

    def diagnose(self) -> Diagnosis:
        """Whether the run can be trusted, and what to do if not."""
        return Diagnosis(diagnose(self._posterior.evidence))

    def counterfactual(
        self,
        counterfactuals: Mapping[str, Any] | str | PathLike[str] | None = None,
        outcomes: Mapping[str, Any] | None = None,
        *,
        model: Model | None = None,
        level: float = 0.95,
        effort: int = 1,
    ) -> Summary:
        """The summary of new counterfactuals and outcomes, from the stored draws.

        `counterfactuals` is a dictionary by name, or the path of a specification. `model` supplies what a
        folder cannot hold: outcomes written in Python, and the function whose keywords are to change.
        """
        check_level(level)
        quantities, values = evaluate(self._folder, outcomes, counterfactuals, model)
        return Summary(summarise(self._posterior.answering(quantities, values), level, effort))


def open_run(path: str | PathLike[str]) -> Run:
    """The run in the folder `path`. It may be unfinished, or still running."""
    return Run(RunFolder(path))

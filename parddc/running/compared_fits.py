"""A logit summary or a run, as one column of a comparison."""

from abc import ABC, abstractmethod
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from parddc.errors import InputError
from parddc.inference.predictions.entries import Entries, Sample, entries_of, sample_of_run
from parddc.inference.predictions.predicted_values import PredictedValues
from parddc.inference.predictions.prediction import Predicted
from parddc.likelihood.observations import observations_of
from parddc.model.labels import GENERAL_QUANTITIES
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.quantity import quantity_name
from parddc.report.fits.logit_fit import LogitFit
from parddc.report.fits.logit_table import LogitSummary, logit_summary
from parddc.report.formats.intervals import robust_ends
from parddc.running.run import Run, open_run
from parddc.support.words import quoted

_UNSETTLED = {"stuck", "unmixed", "short", "imprecise"}  # the verdicts of a run that has not converged


class ComparedFit(ABC):
    """What a comparison reads of one fit. `sample` has its model and data."""

    kind: str
    has_first_stages: bool  # whether its transitions were estimated

    def __init__(self, name: str, sample: Sample, estimands: Estimands) -> None:
        self.name, self.sample, self.estimands = name, sample._replace(name=f"“{name}”"), estimands

    @property
    def details(self) -> set[str]:
        """What would crowd a table: the points of paths and curves, and counterfactual levels."""
        estimands = self.estimands
        changes = [each for each in estimands.quantities.values() if each.is_change]
        levels = {quantity_name(each.scenario, each.outcome) for each in changes}
        return {*estimands.on_paths, *estimands.on_curves, *levels}

    @cached_property
    def entries(self) -> Entries:
        """The units or rows, in the order in which they pair with another fit's."""
        return entries_of(self.sample)

    @property
    def includes_moves(self) -> bool:
        """Whether the log-likelihood includes moves, as where they depend on a hidden type."""
        typed = observations_of(self.sample.model, self.sample.data.observed).typed
        return bool(typed and typed.includes_moves)

    def sizes(self) -> dict[str, Any]:
        """Return the numbers of choices, measured values, clusters and units, as far as the data have them.

        A unit with a frequency weight counts that many times.
        """
        data = self.sample.data
        sizes = {"observations": float(data.counts.sum())}
        if measured := data.measured:
            has_value = [~np.isnan(measured.column(each.name)) for each in self.sample.model.measurements]
            sizes |= {"values": float(np.sum(has_value @ measured.panel.weight))} if has_value else {}
        if data.panel and data.panel.clustered_by:
            sizes["clusters"] = int(data.panel.cluster.max()) + 1
        if data.panel and data.panel.has_ids:
            return sizes | {"units": float(data.panel.copies.sum())}
        return sizes | ({"units": len(data.histories.weights)} if data.histories else {})

    @abstractmethod
    def numbers(self, level: float, robust: bool) -> dict[str, Any]:
        """Return the "quantities", those "unchanged", the "loglik", and whether the fit "converged".

        A quantity has its "estimate", "se" and "interval", and says whether it is "known" and "robust".
        """

    @abstractmethod
    def predicted(self, rows: Any) -> Predicted:
        """Predict rows that are read as the fit's own were."""


class ComparedLogit(ComparedFit):
    """The logit's estimates."""

    kind = "logit"

    def __init__(self, name: str, summary: LogitSummary) -> None:
        self._fitted, self.summary = summary._fit(), summary.to_dict()
        self.has_first_stages = bool(self._fitted.model.first_stages)
        super().__init__(
            name, Sample(name, self._fitted.model, self._fitted.data), self._fitted.estimands or Estimands()
        )

    def numbers(self, level: float, robust: bool) -> dict[str, Any]:
        summary, model, quantities = self.summary, self.sample.model, {}
        for name, entry in summary["quantities"].items():
            is_known, is_robust = name in summary["known"], bool(robust and entry["robust"])
            error = entry["robust"].get("se") if is_robust else entry["se"]
            ends = robust_ends(entry) if is_robust else entry["ci"]
            quantities[name] = {
                "estimate": entry["estimate"],
                "se": None if is_known else error,
                "interval": None if is_known else ends,
                "known": is_known,
                "robust": is_robust,
            }
        return {
            "quantities": quantities,
            "unchanged": summary["unchanged"],
            **{key: summary[key] for key in ("converged", "loglik", "loglik_of_choices")},
            "other_maxima": [maximum["loglik"] for maximum in summary.get("maxima", [])[1:]],
            "parameters": model.n_parameters - len(model.known),
        }

    def loglik_without_moves(self) -> float:
        """Return the log-likelihood of the choices and any measured values."""
        if not (self.includes_moves and self.sample.model.measurements):
            return float(self.summary["loglik_of_choices" if self.includes_moves else "loglik"])
        own = self._fitted.own_predicted()
        return float(own.panel.weight @ PredictedValues(own).log_densities)

    def predicted(self, rows: Any) -> Predicted:
        return self._fitted.predicted(rows, {})


class ComparedRun(ComparedFit):
    """A posterior."""

    kind = "run"

    def __init__(self, name: str, run: Run) -> None:
        self._run, self.folder = run, run._folder
        self.folder.require_draws()
        self.has_first_stages = bool(self.folder.design.first_stages)
        super().__init__(name, sample_of_run(self.folder), self.folder.estimands)

    def numbers(self, level: float, robust: bool) -> dict[str, Any]:
        """Return posterior medians, standard deviations and HPD intervals, and the mean log-likelihood.

        With `robust`, a standard deviation is widened by as much as its interval is.
        """
        summary, quantities = self._run.summary(level, effort=0).to_dict(), {}
        for name, entry in summary["quantities"].items():
            if name not in GENERAL_QUANTITIES:
                is_robust = bool(robust and entry["robust"])
                widening = entry["robust"]["ratio"] if is_robust else 1.0
                quantities[name] = {
                    "estimate": entry["median"],
                    "se": None if None in (entry["sd"], widening) else entry["sd"] * widening,
                    "interval": robust_ends(entry) if is_robust else entry["hpd"],
                    "known": entry["verdict"] == "constant" and name in self.sample.model.known,
                    "robust": is_robust,
                }
        return {
            "quantities": quantities,
            "unchanged": summary["unchanged"],
            "converged": not _UNSETTLED & set(summary["verdicts"]),
            "loglik": summary["quantities"]["loglik"]["mean"],
        }

    def predicted(self, rows: Any) -> Predicted:
        return self._run.predict(rows)._predicted


def compared_fit(name: str, fit: Any, level: float | None) -> ComparedFit:
    """Return the column of a logit summary, a logit fit, a run or a run's folder."""
    if isinstance(fit, LogitFit):
        fit = logit_summary(fit._fitted.model, fit._fitted.data, level=level or 0.95)
    if isinstance(fit, LogitSummary):
        return ComparedLogit(name, fit)
    if isinstance(fit, Run | str | PathLike):
        return ComparedRun(name, fit if isinstance(fit, Run) else open_run(fit))
    raise InputError(
        f"{quoted(name)} is a {type(fit).__name__}. Give what logit_summary, fit_logit or sample returned, "
        "or the path of a run."
    )

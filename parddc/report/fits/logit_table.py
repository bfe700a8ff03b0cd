"""Defines `parddc.logit_summary`, and makes the table of `parddc mle`."""

import copy
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from parddc.data.reading import with_data
from parddc.errors import InputError
from parddc.inference.defaults.signs import stated_signs
from parddc.inference.diagnostics.logit_checks import logit_equilibrium_warnings, logit_findings
from parddc.inference.logit.uncertainty.intervals import logit_result
from parddc.inference.predictions.fitted_logit import FittedLogit
from parddc.inference.robust.notes import design_notes, few_clusters_notes, widening_notes
from parddc.model.model import Model
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.remarks import unchanged_notes
from parddc.outcomes.welfare_levels import welfare_cautions
from parddc.report.formats.intervals import interval, level_text, robust_ends
from parddc.report.formats.tables import Table, check_format, for_notebook, render, to_json
from parddc.report.summaries.answers import tabled
from parddc.support.words import Caution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from parddc.report.fits.prediction import Prediction


class LogitSummary:
    """The logit's estimates, errors and intervals. Printing it gives the text of `parddc mle`."""

    def __init__(self, numbers: dict[str, Any], fitted: FittedLogit | None = None) -> None:
        self._numbers, self._fitted = numbers, fitted

    def _fit(self) -> FittedLogit:
        if self._fitted is None:
            raise InputError("This table is of two fits. Use parddc.logit_summary for one of them.")
        return self._fitted

    def to_dict(self) -> dict[str, Any]:
        """The table's numbers.

        Returns:
            What `parddc mle --format json` prints, with None for what does not exist. Under "quantities"
            each has its "estimate", "se" and "ci", and its "robust" interval, with "lower" and "upper" ends.
        """
        return copy.deepcopy(self._numbers)

    def render(self, format: str = "text") -> str:
        """The table.

        Args:
            format: "text", "json", "csv" or "latex".

        Returns:
            The text in that format.
        """
        check_format(format)
        return _render(self._numbers, format)

    def predict(self, data: Any, **keys: Any) -> "Prediction":
        """The chance of each choice in new rows, or in the fitted ones, at the estimates.

        Args:
            data: a DataFrame, a path, what `read_data` returned, or counts.
            **keys: those of `read_data` that differ from the fitted table's. With choice=False the table
                needs no choices.

        Returns:
            A `Prediction`, with the `probabilities` by row and their `log_score`.
        """
        from parddc.report.fits.prediction import logit_prediction

        return logit_prediction(self._fit(), data, keys)

    def paths(self, names: str | Sequence[str] | None = None) -> "Figure":
        """Draw outcomes over time, with their bands, in the baseline and under each counterfactual.

        Args:
            names: outcomes that have a list of periods; by default all.

        Returns:
            A matplotlib figure.
        """
        from parddc.report.figures.summary_paths import paths_figure

        return paths_figure(self._numbers, names)

    def __repr__(self) -> str:
        return self.render()

    def _repr_html_(self) -> str | None:
        return for_notebook(_table(self._numbers)) if self._fitted else None


def logit_summary(
    model: Model,
    data: Any,
    counterfactuals: Mapping[str, Any] | None = None,
    *,
    level: float = 0.95,
    errors: str = "hessian",
    parameters: Mapping[str, Any] | None = None,
    **keys: Any,
) -> LogitSummary:
    """Fit the dynamic logit, with an interval for each parameter, outcome and counterfactual.

    Args:
        model: a `Model`. Its `known` coefficients are held. If `estimate_transitions` made it, the robust
            intervals allow for that estimate's error.
        data: counts in `model.shape`, a DataFrame, a path, or what `read_data` returned.
        counterfactuals: a dictionary by name, as for `sample`; by default none.
        level: the coverage of the intervals. Those of outcomes use the delta method, or Fieller's if
            they are divided by a parameter. None stands for an infinite end.
        errors: the standard errors behind the plain intervals: from the "hessian", from the "outer"
            products of the scores, or "clustered", which needs a panel. Robust intervals have their own.
        parameters: as for `sample`. The fit keeps to each "sign", and ignores the other keys.
        **keys: for a DataFrame or a path, those of `read_data`: id, period, state, choice, count, weight,
            rescale_weights, sheet, encoding, decimal, first_state, first_choice, labels, first_period,
            period_step, date_format, missing, missing_values, repeated, impossible_moves, alternative,
            header, read_as and cluster.

    Returns:
        A `LogitSummary`, which prints as the table of `parddc mle` and has `render` and `to_dict`.

    Example:
        >>> model = parddc.rust(states=10, discount=0.9)
        >>> panel = parddc.simulate(model, [3.0, -0.3], units=20, periods=30)
        >>> print(parddc.logit_summary(model, panel, errors="clustered"))
        Dynamic logit: log-likelihood ... from 600 choices by 20 units...
    """
    model, data = with_data(model, data, **keys)
    estimands, signs = Estimands.resolve(model, counterfactuals, data=data), stated_signs(model, parameters)
    result = logit_result(model, data, estimands, level, errors, signs)
    robust = {name: entry["robust"] for name, entry in result.numbers["quantities"].items()}
    findings = logit_findings(result, data)
    shown = [*logit_equilibrium_warnings(result, data, estimands), *findings]
    warnings = [str(Caution(f"{f.message[0].lower()}{f.message[1:]} {f.remedy}")) for f in shown]
    warnings += dict.fromkeys(welfare_cautions(model, estimands).values())
    notes = [*warnings, *result.numbers["notes"], *widening_notes(robust, "interval")]
    if any(robust.values()):
        notes += design_notes(data, result.sandwich.design, result.sandwich.first_stages, estimands)
    return LogitSummary(
        result.numbers
        | {"paths": estimands.path_index()}
        | {"rejected": [f.check for f in findings], "notes": notes + few_clusters_notes(robust)},
        FittedLogit(model, data, result.fit.theta, result.fit.problem, estimands),
    )


def _kinds(result: Mapping[str, Any]) -> list[str]:
    """Return the kinds of standard error that these data can have."""
    clustered = result["units"] or any(entry["se_clustered"] for entry in result["quantities"].values())
    return ["hessian", "outer", "clustered"] if clustered else ["hessian", "outer"]


def _csv(result: Mapping[str, Any]) -> Table:
    """Return the table for CSV, whose columns are named as the JSON's keys are."""
    kinds, rows = _kinds(result), []
    for name, entry in tabled(result).items():
        cells = [
            *(entry[f"se_{kind}"] for kind in kinds),
            interval(entry["ci"]),
            interval(robust_ends(entry)),
        ]
        rows.append([name, entry["estimate"], *(None if name in result["known"] else cell for cell in cells)])
    return Table(["quantity", "estimate", *(f"se_{kind}" for kind in kinds), "ci", "robust"], rows)


def _table(result: Mapping[str, Any]) -> Table:
    """Return the printed table, with the log-likelihood and the sample's size in its title."""
    rows = []
    for name, entry in tabled(result).items():
        errors = [entry[f"se_{kind}"] for kind in _kinds(result)]
        cells = [interval(robust_ends(entry)), interval(entry["ci"]), *errors]
        rows.append([name, entry["estimate"], *(None if name in result["known"] else cell for cell in cells)])
    robust = f"robust {level_text(result['level'])} interval"
    columns = ["quantity", "estimate", robust, "plain interval", *(f"se {kind}" for kind in _kinds(result))]
    units = f" by {result['units']:,} units" if result["units"] else ""
    moves = ", with their moves" if result["loglik_includes_moves"] else ""
    values = "".join(
        f", and {size:,.10g} values of {name}" for name, size in result.get("measured", {}).items()
    )
    choices = f"{result['observations']:,.10g} choices{units}{moves}{values}"
    title = f"Dynamic logit: log-likelihood {result['loglik']:.3f} from {choices}"
    notes = [f"Plain intervals use the {result['errors']} errors, and take the transitions as known."]
    notes += unchanged_notes(result["unchanged"])
    if result["known"]:
        notes.append(f"Known, not estimated: {', '.join(result['known'])}.")
    return Table(columns, rows, title, [*result["notes"], *notes])


def _render(result: dict[str, Any], format: str) -> str:
    if format == "json":
        return to_json(result)
    return render(_csv(result) if format == "csv" else _table(result), format)

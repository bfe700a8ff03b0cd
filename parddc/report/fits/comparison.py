"""Sets several fits side by side in one table, as a paper prints it."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from parddc.report.formats.intervals import interval, level_text
from parddc.report.formats.tables import (
    Cell,
    Printed,
    Table,
    check_format,
    for_notebook,
    render,
    rounded,
    to_json,
)
from parddc.support.words import listed

# Each statistic of a fit, with its label and format. One that has an error prints it on the next line.
STATISTICS = {
    "loglik": ("Log-likelihood", "z,.2f"),
    "loglik_of_choices": ("Log-likelihood of the choices", "z,.2f"),
    "parameters": ("Parameters", "d"),
    "aic": ("AIC", "z,.2f"),
    "bic": ("BIC", "z,.2f"),
    "loo": ("Leave-one-out log score", "z,.2f"),
    "loo_difference": ("Leave-one-out, less the best", "z,.2f"),
    "holdout": ("Hold-out log score", "z,.2f"),
    "holdout_difference": ("Hold-out, less the best", "z,.2f"),
    "joint_holdout": ("Hold-out, with measurements", "z,.2f"),
    "joint_holdout_difference": ("The same, less the best", "z,.2f"),
    "observations": ("Choices", ",.10g"),
    "values": ("Measured values", ",.10g"),
    "units": ("Units", ",.10g"),
    "clusters": ("Clusters", ",d"),
    "holdout_observations": ("Hold-out choices", ",.10g"),
}
FORMATS = ("text", "json", "csv", "latex", "html")
_SIZES = ("observations", "values", "units", "clusters", "holdout_observations")
_STEPS_IN_AN_ERROR = 12.5  # so that a 95% interval has the 50 steps that other tables give it
_STEPS_IN_AN_INTERVAL = 50
_BLANK = Printed("")

Numbers = Mapping[str, Any]


def _step(entries: Sequence[Numbers | None]) -> float | None:
    """Return the least difference that a row must show: a small part of its narrowest error or interval."""
    steps = []
    for entry in filter(None, entries):
        if entry["se"]:
            steps.append(entry["se"] / _STEPS_IN_AN_ERROR)
        elif entry["interval"] and None not in entry["interval"]:
            steps.append((entry["interval"][1] - entry["interval"][0]) / _STEPS_IN_AN_INTERVAL)
    return min((step for step in steps if step > 0), default=None)


def _under(entry: Numbers | None, shows_errors: bool, step: float | None) -> Cell:
    """Return what stands under an estimate. An unbounded interval says more than any error."""
    if entry is None or entry["known"]:
        return _BLANK
    ends = entry["interval"]
    if shows_errors and entry["se"] is not None and None not in (ends or ()):
        return Printed(f"({rounded(entry['se'], step)})")
    return Printed(rounded(interval(ends), step)) if ends else _BLANK


def _quantity_rows(numbers: Numbers, name: str) -> Iterator[list[Cell]]:
    """Yield a quantity's row of estimates, and one of errors or intervals if any fit has them."""
    entries = [fit["quantities"].get(name) for fit in numbers["fits"].values()]
    step = _step(entries)
    estimates = [Printed(rounded(entry["estimate"], step)) if entry else _BLANK for entry in entries]
    yield [numbers["labels"][name], *estimates]
    under = [_under(entry, numbers["uncertainty"] == "error", step) for entry in entries]
    if any(cell != _BLANK for cell in under):
        yield ["", *under]


def _statistic_rows(numbers: Numbers, key: str) -> Iterator[list[Cell]]:
    """Yield a statistic's row if the comparison has it, and one of its errors if any fit has them."""
    form = STATISTICS[key][1]

    def cells(source: str, frame: str) -> list[Cell]:
        values = [fit.get(source) for fit in numbers["fits"].values()]
        return [_BLANK if value is None else Printed(frame.format(format(value, form))) for value in values]

    if key in numbers["statistics"]:
        yield [numbers["statistics"][key], *cells(key, "{}")]
        if any(cell != _BLANK for cell in cells(f"{key}_se", "({})")):
            yield ["", *cells(f"{key}_se", "({})")]


def _table(numbers: Numbers) -> Table:
    """Return the printed table: estimates, statistics and sizes, with a rule between the blocks."""
    blocks = [
        [row for name in numbers["labels"] for row in _quantity_rows(numbers, name)],
        [row for key in STATISTICS if key not in _SIZES for row in _statistic_rows(numbers, key)],
        [row for key in _SIZES for row in _statistic_rows(numbers, key)],
    ]
    rows: list[list[Cell]] = []
    rules = []
    for block in filter(None, blocks):
        if rows:
            rules.append(len(rows))
        rows += block
    return Table(["", *numbers["fits"]], rows, notes=numbers["notes"], rules=rules)


def _flat_table(numbers: Numbers) -> Table:
    """Return the same layout with every digit, and a line for each error or end of an interval."""
    fits, rows = numbers["fits"].values(), []
    for name, label in numbers["labels"].items():
        entries = [fit["quantities"].get(name) or {} for fit in fits]
        rows.append([name, label, "estimate", *(entry.get("estimate") for entry in entries)])
        if numbers["uncertainty"] == "error":
            rows.append([name, label, "se", *(entry.get("se") for entry in entries)])
            continue
        ends = [interval(entry.get("interval")) for entry in entries]
        for side, end in enumerate(("low", "high")):
            rows.append([name, label, end, *(pair and pair[side] for pair in ends)])
    for key, label in numbers["statistics"].items():
        rows.append([key, label, "value", *(fit.get(key) for fit in fits)])
        if any(f"{key}_se" in fit for fit in fits):
            rows.append([key, label, "se", *(fit.get(f"{key}_se") for fit in fits)])
    return Table(["quantity", "label", "statistic", *numbers["fits"]], rows)


def uncertainty_note(
    kinds: Mapping[str, str], shows_errors: bool, robust: bool, level: float, errors: set[str]
) -> str:
    """Say what the estimates are and what stands under them, from each fit's kind by its name.

    `shows_errors` is whether that is a standard error, and not an interval. `errors` has the kinds of plain
    error that the logit summaries use.
    """
    runs = [name for name, kind in kinds.items() if kind == "run"]
    what = "maximum likelihood estimates under logit shocks"
    if len(runs) == len(kinds):
        what = "posterior medians"
    elif runs:
        what = f"posterior medians in {listed(runs, len(runs))}, and otherwise {what}"
    if shows_errors and robust:
        return f"Entries are {what}, with robust standard errors in parentheses."
    if shows_errors:
        names = {"hessian": "the Hessian", "outer": "the scores' outer products", "clustered": "clusters"}
        parts = [f"standard errors from {names[kind]}" for kind in sorted(errors)]
        if runs:
            parts.append("posterior standard deviations")
        under = " or ".join(parts)
        return f"Entries are {what}, with {under} in parentheses."
    return f"Entries are {what}, with {'robust ' if robust else ''}{level_text(level)} intervals in brackets."


class Comparison:
    """Several fits side by side. Printing it gives the text of `parddc compare`.

    Example:
        >>> model = parddc.rust(states=10, discount=0.9)
        >>> panel = parddc.simulate(model, [3.0, -0.3], units=20, periods=30)
        >>> fits = {"Patient": model, "Myopic": model.replace(discount=0)}
        >>> table = parddc.compare({name: parddc.logit_summary(each, panel) for name, each in fits.items()})
    """

    def __init__(self, numbers: dict[str, Any]) -> None:
        self._numbers = numbers

    def to_dict(self) -> dict[str, Any]:
        """The table's numbers.

        Returns:
            What `parddc compare --format json` prints. Under "fits" each has its "quantities", and those that
            apply of "loglik", "aic", "bic", "loo", "holdout" and the sizes. "ranked" says whether the fits
            are of the same data.

        Example:
            >>> table.to_dict()["fits"]["Myopic"]["parameters"]
            2
        """
        return copy.deepcopy(self._numbers)

    def render(self, format: str = "text") -> str:
        """The table.

        Args:
            format: "text", "json", "csv", "latex" or "html".

        Returns:
            The text in that format.

        Example:
            >>> table.render("csv").splitlines()[0]
            'quantity,label,statistic,Patient,Myopic'
        """
        check_format(format, FORMATS)
        if format == "json":
            return to_json(self._numbers)
        if format == "html":
            return for_notebook(_table(self._numbers))
        return render(_flat_table(self._numbers) if format == "csv" else _table(self._numbers), format)

    def __repr__(self) -> str:
        return self.render()

    def _repr_html_(self) -> str:
        return self.render("html")

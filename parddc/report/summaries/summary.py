"""Defines the `Summary` of a run, and words its opening lines."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from parddc.inference.diagnostics.convergence import ESS_TARGET, RHAT_TARGET
from parddc.report.formats.tables import check_format, paragraph, plain, render, to_json
from parddc.report.summaries.answers import answers, closing
from parddc.report.summaries.ends import end_tables
from parddc.report.summaries.notebook import summary_html
from parddc.report.summaries.summary_tables import flat_table, tables
from parddc.support.words import plural

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def headline(summary: Mapping[str, Any], advice: bool = True) -> str:
    """Say how long the run is and, with `advice`, whether it has converged."""
    if not summary["draws"]:
        return "The run has no draws yet. It is still warming up, or it stopped and needs --resume."
    size = f"{plural(summary['chains'], 'chain')} of {plural(summary['draws'], 'draw')}"
    size += "." if summary["finished"] else " so far; the run has not finished."
    if summary["restriction"]:
        size = f"{size[:-1]}, with {summary['restriction']}."
    if not advice:
        return size
    verdicts = set(summary["verdicts"])
    if verdicts & {"stuck", "unmixed"}:
        return f"{size} NOT CONVERGED: do not rely on these numbers. Run `parddc diagnose`."
    if verdicts & {"short", "imprecise"}:
        return f"{size} TOO SHORT: do not rely on these numbers. Run `parddc diagnose`."
    if "ok" not in verdicts:
        return f"{size} No quantity could be diagnosed."
    return f"{size} Every R-hat is below {RHAT_TARGET} and every ESS above {ESS_TARGET}."


def opening(summary: Mapping[str, Any], format: str = "text") -> str:
    """Return the headline and the warnings, which are comments in LaTeX."""
    lines = [headline(summary), *(f"Warning: {text}" for text in summary["warnings"])]
    if format == "latex":
        lines.append(r"Needs \usepackage{booktabs}, and graphicx to shrink a table that is too wide.")
    start = "% " if format == "latex" else ""
    return "\n".join(paragraph(line, start, start) for line in lines)


def answer_text(title: str, lines: Sequence[tuple[str, str]]) -> str:
    """Return one of the `answers` as a terminal shows it."""
    return "\n".join(
        [paragraph(title), *(paragraph(text, f"  {source:<12}", " " * 14) for source, text in lines)]
    )


def lead(summary: Mapping[str, Any]) -> list[str]:
    """Return the answers, and the paragraphs on how to read them, as a terminal shows them."""
    return [answer_text(*answer) for answer in answers(summary)] + [
        paragraph(text) for text in closing(summary)
    ]


class Summary:
    """Estimates, intervals and diagnostics. Printing it gives the answers and tables of `parddc summary`.

    Example:
        >>> summary = run.summary()  # of a `Run`
    """

    def __init__(self, numbers: Mapping[str, Any]) -> None:
        self._numbers = plain(numbers)

    def to_dict(self) -> dict[str, Any]:
        """The summary's numbers.

        Returns:
            What `parddc summary --format json` prints, with None for what could not be computed. Under
            "quantities" each has its "mean", "sd", "hpd" (highest posterior density interval), that
            interval's "robust" version with its "lower" and "upper" ends, and more.

        Example:
            >>> low, high = summary.to_dict()["quantities"]["replacements"]["hpd"]
            >>> low < high
            True
        """
        return plain(self._numbers)

    def render(self, format: str = "text") -> str:
        """The summary's tables.

        Args:
            format: "text", "json", "csv" or "latex".

        Returns:
            The text in that format.

        Example:
            >>> print(summary.render("csv"))
            quantity,level,mean,median,sd,...
        """
        check_format(format)
        if format == "json":
            return to_json(self._numbers)
        if format == "csv":
            return render(flat_table(self._numbers), format)
        found = tables(self._numbers, narrow=format == "text", after_answers=format == "text")
        blocks = [render(table, format) for table in found.values()]
        first = 2 if "robust" in found else 1  # the ends follow the tables of intervals
        blocks[first:first] = [render(table, format) for table in end_tables(self._numbers)]
        answered = lead(self._numbers) if format == "text" else []
        return "\n\n".join([opening(self._numbers, format), *answered, *blocks])

    def paths(self, names: str | Sequence[str] | None = None) -> "Figure":
        """Draw outcomes over time, with their bands, in the baseline and under each counterfactual.

        Args:
            names: outcomes that have a list of periods; by default all.

        Returns:
            A matplotlib figure.

        Example:
            >>> path = {"new": parddc.ChoiceShare("replace", start=0, period=range(3))}
            >>> figure = run.counterfactual(outcomes=path, effort=0).paths()
        """
        from parddc.report.figures.summary_paths import paths_figure

        return paths_figure(self._numbers, names)

    def __repr__(self) -> str:
        return self.render()

    def _repr_html_(self) -> str:
        return summary_html(self._numbers, headline(self._numbers), tables(self._numbers, after_answers=True))

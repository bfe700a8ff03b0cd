"""Holds the verdict on a run, and prints it."""

from dataclasses import dataclass
from typing import Any

from parddc.inference.diagnostics.findings import Finding
from parddc.report.formats.tables import check_format, paragraph, to_json
from parddc.report.summaries.notebook import diagnosis_html
from parddc.support.words import plural

FORMATS = ("text", "json")


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The findings on a run. Printing it gives the text of `parddc diagnose`.

    Attributes:
        trusted: whether no check failed.
        verdict: the same in a sentence.
        findings: gravest first, each with its `check`, `status`, `message` and `remedy`. The status is
            "failure", "warning", "note" or "ok".

    Example:
        >>> diagnosis = run.diagnose()  # of a `Run`
        >>> remedies = [finding.remedy for finding in diagnosis.findings if finding.status == "failure"]
    """

    findings: list[Finding]

    def _count(self, status: str) -> int:
        return sum(finding.status == status for finding in self.findings)

    @property
    def trusted(self) -> bool:
        """Whether no check failed."""
        return not self._count("failure")

    @property
    def verdict(self) -> str:
        """The verdict in one sentence."""
        if not self.trusted:
            return f"This run cannot be trusted yet: {plural(self._count('failure'), 'check')} failed."
        warned = [finding.check for finding in self.findings if finding.status == "warning"]
        to_read = f"with {plural(len(warned), 'warning')} to read first"
        if "fit" in warned or "histories" in warned:
            return f"This run can be trusted, {to_read}, but the data reject its model."
        if warned:
            return f"This run can be trusted, {to_read}."
        return "This run can be trusted: no check found a problem."

    def to_dict(self) -> dict[str, Any]:
        """The diagnosis as plain data.

        Returns:
            What `parddc diagnose --format json` prints.

        Example:
            >>> list(diagnosis.to_dict())
            ['trusted', 'verdict', 'findings']
        """
        findings = [finding._asdict() for finding in self.findings]
        return {"trusted": self.trusted, "verdict": self.verdict, "findings": findings}

    def render(self, format: str = "text") -> str:
        """The verdict, then each finding with its remedy.

        Args:
            format: "text" or "json".

        Returns:
            The text in that format.

        Example:
            >>> diagnosis.render().startswith(diagnosis.verdict)
            True
        """
        check_format(format, FORMATS)
        if format == "json":
            return to_json(self.to_dict())
        lines = [self.verdict, ""]
        for check, status, message, remedy in self.findings:
            label = f"{status.upper() if status == 'failure' else status:<9}{check:<13}"
            indent = " " * len(label)
            lines.append(paragraph(message, label, indent))
            if remedy:
                lines.append(paragraph(f"Remedy: {remedy}", indent, indent))
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.render()

    def _repr_html_(self) -> str:
        return diagnosis_html(self.verdict, self.findings)

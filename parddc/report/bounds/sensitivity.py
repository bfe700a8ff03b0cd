"""Defines the `Bounds` that `parddc.sensitivity` returns, and the files that they are saved as."""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import expit

from parddc.errors import InputError
from parddc.inference.sensitivity.curve import SIDES, Analysis
from parddc.model.parameters.draws import Draws
from parddc.report.bounds.sensitivity_numbers import numbers_of
from parddc.report.bounds.sensitivity_text import (
    flat_table,
    tables,
)
from parddc.report.formats.tables import Table, check_format, for_notebook, plain, render, to_json
from parddc.shocks.logit_mixture import LogitMixture
from parddc.support.checks import as_list
from parddc.support.words import quoted, suggest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 48


class Bounds:
    """Bounds by distance from the logit. Printing them gives the text of `parddc sensitivity`.

    Example:
        >>> model = parddc.rust(states=5, discount=0.9)
        >>> counts = 50 * parddc.solve(model, [2.0, -0.5]).ccp
        >>> bounds = parddc.sensitivity(model, counts, quantities="theta0", distances=[0, 0.01], starts=1)
    """

    def __init__(self, analysis: Analysis, posterior: Draws | None = None) -> None:
        self._analysis, self._numbers = analysis, plain(numbers_of(analysis, posterior))

    def to_dict(self) -> dict[str, Any]:
        """The numbers.

        Returns:
            What `parddc sensitivity --format json` prints. Under "quantities" each has its "estimate",
            "lower" and "upper", with one entry a distance, and its "breakdown". An infinite end is None,
            with the "status" "unbounded". Those take the choices as independent and the transitions as
            known. "robust" has the same keys without that assumption, and the "sentence" quotes it.

        Example:
            >>> bounds.to_dict()["quantities"]["theta0"]["status"]["upper"]
            ['converged', 'converged']
        """
        return copy.deepcopy(self._numbers)

    def render(self, format: str = "text") -> str:
        """The tables, with a sentence under each.

        Args:
            format: "text", "json", "csv" or "latex".

        Returns:
            The text in that format.

        Example:
            >>> bounds.render("csv")[:17]
            'quantity,distance'
        """
        check_format(format)
        if format == "json":
            return to_json(self._numbers)
        return render(flat_table(self._numbers) if format == "csv" else tables(self._numbers), format)

    def __repr__(self) -> str:
        return self.render()

    def _repr_html_(self) -> str:
        return for_notebook(tables(self._numbers))

    def _names(self, given: Any) -> list[str]:
        """Return the quantities that were named, or by default all. Refuse any that was not bounded."""
        known = list(self._analysis.curves)
        names = known if given is None else as_list(given)
        for name in names:
            if name not in known:
                raise InputError(f"The quantity {quoted(name)} was not bounded. {suggest(name, known)}")
        if not names:
            raise InputError("Name at least one quantity.")
        return names

    def _distance(self, given: Any) -> float:
        """Return the distance that was named, or by default the largest. Refuse any that was not examined."""
        distances = self._numbers["distances"]
        if given is not None and given not in distances:
            raise InputError(
                f"distance must be one of {', '.join(f'{x:g}' for x in distances)}, not {quoted(given)}."
            )
        return distances[-1] if given is None else given

    def attaining(self, quantity: str, distance: float, end: str) -> tuple[np.ndarray, LogitMixture] | None:
        """What lies behind one plain end.

        Args:
            quantity: its name.
            distance: one of those examined.
            end: "lower" or "upper".

        Returns:
            The parameters and the shocks, in the reported normalisation and as `solve` takes them; None if
            the end is unbounded. Terminal values given as numbers go with them only once they are
            multiplied by the end's "scale", which `to_dict` has under "attained".

        Example:
            >>> theta, shocks = bounds.attaining("theta0", 0.01, "upper")
            >>> parddc.log_likelihood(model, counts, theta, shocks) > bounds.to_dict()["loglik"][1] - 1.93
            True
        """
        if end not in list(SIDES):
            raise InputError(f'end must be "lower" or "upper", not {quoted(end)}.')
        curve = self._analysis.curves[self._names([quantity])[0]]
        behind = self._analysis.behind(curve.ends[SIDES[end]][self._distance(distance)])
        return behind and behind[:2]

    def _densities(
        self, name: str, distance: float, gaps: np.ndarray
    ) -> dict[tuple[str, str], dict[str, np.ndarray]]:
        """Return the densities at `gaps` of each choice's shock less the first one's, behind both ends.

        They come by (quantity, choice), and then by "lower" and "upper". An unbounded end has none. Within a
        component the gap is logistic, and all components have one scale.
        """
        choices = self._analysis.question.model.choices
        found: dict[tuple[str, str], dict[str, np.ndarray]] = {(name, choice): {} for choice in choices[1:]}
        for end in SIDES:
            if behind := self.attaining(name, distance, end):
                locations, scale = behind[1].locations, behind[1].scales[0]
                for d, choice in enumerate(choices[1:], 1):
                    below = expit((gaps[:, None] - locations[:, d] + locations[:, 0]) / scale)
                    found[name, choice][end] = (below * (1 - below)) @ behind[1].weights / scale
        return found

    def figure(self, quantities: str | Sequence[str] | None = None) -> "Figure":
        """The bounds against the distance, with the threshold and the benchmarks.

        Args:
            quantities: those to draw; by default all, up to 48.

        Returns:
            A matplotlib figure.

        Example:
            >>> bounds.figure().savefig("bounds.pdf")
        """
        from matplotlib import rc_context

        from parddc.report.figures import sensitivity, style

        with rc_context(style.STYLE):
            return sensitivity.curves(self._numbers, self._names(quantities)[:_MOST_PANELS])

    def shocks_figure(
        self, quantities: str | Sequence[str] | None = None, distance: float | None = None
    ) -> "Figure":
        """The densities of the shocks behind both ends, beside the logit's.

        Args:
            quantities: those to draw; by default all, up to 48 panels.
            distance: one of those examined; by default the largest.

        Returns:
            A matplotlib figure, with a panel for the gap between each choice's shock and the first one's.

        Example:
            >>> bounds.shocks_figure().savefig("shocks.pdf")
        """
        from matplotlib import rc_context

        from parddc.report.figures import sensitivity, style

        distance, choices = self._distance(distance), self._analysis.question.model.choices
        found: dict[tuple[str, str], dict[str, np.ndarray]] = {}
        for name in self._names(quantities)[: max(_MOST_PANELS // (len(choices) - 1), 1)]:
            found |= self._densities(name, distance, sensitivity.GAPS)
        with rc_context(style.STYLE):
            return sensitivity.densities(dict(list(found.items())[:_MOST_PANELS]), choices[0], distance)


def files(bounds: Bounds) -> dict[str, bytes]:
    """Return the tables and figures of a folder, by name."""
    from parddc.report.figures import sensitivity, style

    formats = {"text": "txt", "json": "json", "csv": "csv", "latex": "tex"}
    texts = {f"bounds.{suffix}": bounds.render(format) for format, suffix in formats.items()}
    numbers, gaps = bounds.to_dict(), sensitivity.GAPS[::2]
    rows = [
        [name, distance, end, choice, round(gap, 6), float(f"{value:.5g}")]
        for name in numbers["quantities"]
        for distance in filter(None, numbers["distances"])
        for (_, choice), ends in bounds._densities(name, distance, gaps).items()
        for end, density in ends.items()
        for gap, value in zip(gaps.tolist(), density, strict=True)
    ]
    texts["shocks.csv"] = render(
        Table(("quantity", "distance", "end", "choice", "gap", "density"), rows), "csv"
    )
    curve, undated = bounds.figure(), {"CreationDate": None}
    return {name: f"{text}\n".encode() for name, text in texts.items()} | {
        "bounds.png": style.image(curve, "png"),
        "bounds.pdf": style.image(curve, "pdf", metadata=undated),
        "shocks.pdf": style.image(bounds.shocks_figure(), "pdf", metadata=undated),
    }

"""Writes the report: one HTML file that needs no other file, no script and no network."""

import base64
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import tomli_w
from matplotlib.figure import Figure

from parddc import __version__
from parddc.errors import InputError, SolveError
from parddc.inference.summaries.posterior import Posterior
from parddc.inference.summaries.summary import all_findings
from parddc.report.bounds.sensitivity import Bounds
from parddc.report.bounds.sensitivity_text import tables as sensitivity_tables
from parddc.report.figures.catalogue import Figures
from parddc.report.figures.style import image
from parddc.report.sections import Section, sections
from parddc.report.sensitivity_page import sensitivity_sections
from parddc.report.summaries.answers import answers, closing
from parddc.report.summaries.diagnosis import Diagnosis
from parddc.report.summaries.ends import end_tables
from parddc.report.summaries.summary import Summary, headline
from parddc.report.summaries.summary_tables import tables
from parddc.support.atomic import write_atomically

MARK = "parddc report"  # in every page and PDF written here, so that a later report may replace them
_NO_GLYPH = "Glyph .* missing|Matplotlib currently does not support"
_MARKED_WITHIN = 2**16  # bytes from either end


def _check_replaceable(path: Path) -> None:
    """Refuse to write over anything but a page or a PDF of an earlier report."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file, such as {path / 'report.html'}.")
    if path.exists():
        with path.open("rb") as file:
            ends = file.read(_MARKED_WITHIN)
            file.seek(max(path.stat().st_size - _MARKED_WITHIN, 0))
            ends += file.read()
        if not any(mark.encode() in ends for mark in (f'"generator" content="{MARK}"', f"/Creator ({MARK})")):
            raise InputError(
                f"{path} exists and is not from an earlier report, so it is not overwritten. Choose "
                "another name, or remove it."
            )


def _save(files: dict[Path, bytes | None]) -> None:
    """Write the files that have contents, and make sure that the others could be written."""
    try:
        for path in files:
            _check_replaceable(path)
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            if content is None:
                tempfile.TemporaryFile(dir=path.parent).close()
            else:
                write_atomically(path, content)
    except OSError as error:
        cause = "a file has its folder's name" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"Cannot write {path}: {cause or error}. Choose another place.") from None


def _pdf_paths(section: Section, folder: Path | None) -> list[Path]:
    """Return the paths of a section's figures in `folder`, as name.pdf, name-2.pdf and so on."""
    numbers = [f"-{number}" if number > 1 else "" for number in range(1, len(section.drawings) + 1)]
    return [folder / f"{section.name}{number}.pdf" for number in numbers] if folder else []


def _svg(figure: Figure) -> bytes:
    """Return a figure as SVG. Letters are shapes or, if no font here has them all, left to the browser."""
    keywords = {"dpi": 150, "metadata": {"Date": None}}
    with warnings.catch_warnings(), matplotlib.rc_context({"svg.fonttype": "path"}):
        warnings.filterwarnings("error", _NO_GLYPH)
        try:
            return image(figure, "svg", **keywords)
        except UserWarning:
            warnings.filterwarnings("ignore", _NO_GLYPH)
            matplotlib.rcParams["svg.fonttype"] = "none"
            return image(figure, "svg", **keywords)


def _drawn(section: Section, pdf: Path | None, files: dict[Path, bytes | None]) -> dict[str, Any]:
    """Draw a section, and return it as the template wants it. Its PDFs are added to `files`."""
    images, paths = [], _pdf_paths(section, pdf)
    try:
        for index, draw in enumerate(section.drawings):
            figure = draw()
            images.append((base64.b64encode(_svg(figure)).decode(), figure.get_figwidth()))
            if paths:
                figure.set_layout_engine("none")  # it has just been laid out
                files[paths[index]] = image(figure, "pdf", metadata={"Creator": MARK, "CreationDate": None})
    except (InputError, SolveError) as error:
        return section._asdict() | {"images": images, "caption": f"This figure cannot be drawn. {error}"}
    return section._asdict() | {"images": images}


def write_report(
    posterior: Posterior,
    summarise: Callable[[], Summary],
    level: float,
    names: list[str] | None,
    out: Path,
    pdf: Path | None,
    bound: Callable[[], Bounds] | None = None,
    with_sets: bool = True,
) -> None:
    """Write the page `out` and, in the folder `pdf`, its figures.

    `names` are the quantities asked for, if not all. `bound` gives sensitivity bounds. `with_sets` tells
    whether the summary will search for credible sets.
    """
    folder = posterior.folder
    parts = list(
        sections(posterior, Figures(posterior, lambda *_: summarise().to_dict()), level, names, with_sets)
    )
    files: dict[Path, bytes | None] = dict.fromkeys([out, *(p for s in parts for p in _pdf_paths(s, pdf))])
    _save(files)  # a wrong path is refused before the work, not after it

    bounds = bound() if bound else None
    if bounds:
        parts = [*sensitivity_sections(bounds), *parts]
    summary = summarise().to_dict()
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("parddc.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("page.html.jinja").render(
        mark=MARK,
        version=__version__,
        name=folder.path.resolve().name,
        headline=headline(summary, advice=False),
        diagnosis=Diagnosis(all_findings(posterior)),
        answers=answers(summary),
        closing=closing(summary, has_bounds=bool(bounds)),
        for_identified_set=summary["has_sets"] and not summary["restriction"],
        tables=tables(summary, after_answers=True),
        ends=end_tables(summary),
        bounds=sensitivity_tables(bounds.to_dict()) if bounds else (),
        sections=[_drawn(section, pdf, files) for section in parts],
        data=folder.data.description,
        notes=folder.notes,
        specification=tomli_w.dumps(folder.document),
    )
    _save(files | {out: page.encode(errors="replace")})

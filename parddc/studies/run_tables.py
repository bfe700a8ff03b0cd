"""Makes tables of one run, or of several runs of one posterior taken together."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from parddc.errors import InputError
from parddc.inference.diagnostics.convergence import ESS_TARGET, RHAT_TARGET, convergence
from parddc.inference.sets.stored import LEGEND, check_request, credible_sets
from parddc.inference.summaries.descriptions import hpd
from parddc.inference.summaries.posterior import Posterior
from parddc.inference.summaries.postprocessing import merge
from parddc.report.formats.intervals import interval, level_text, set_interval
from parddc.report.formats.tables import Cell, Interval, Table
from parddc.store.folder import RunFolder
from parddc.support.words import suggest


@contextmanager
def pooled(paths: Sequence[Path]) -> Iterator[RunFolder]:
    """Yield the run at one path, or a temporary merger of several."""
    sources = [RunFolder(path) for path in paths]
    if len(sources) == 1:
        if not sources[0].n_draws:
            raise InputError(f"{paths[0]} has no draws yet. Continue it with `parddc run --resume`.")
        yield sources[0]
        return
    with tempfile.TemporaryDirectory(prefix="parddc-") as temporary:
        yield merge(sources, Path(temporary, "run"))


def gelman_rubin(folder: RunFolder) -> tuple[Table, bool]:
    """Return a table of each quantity's classical and rank-normalised R-hat, and whether all converged."""
    from arviz_stats.base import array_stats

    rows: list[list[Cell]] = []
    converged = True
    for name, draws in Posterior(folder).values.items():
        found = convergence(draws, groups=folder.groups)
        defined = len(draws) > 1 and np.isfinite(found.rhat)
        classical = float(array_stats.rhat(draws.astype(float), method="identity")) if defined else None
        rows.append([name, classical, found.rhat, found.ess_bulk, found.ess_tail, found.verdict])
        converged &= not found.failed
    note = (
        f"The verdict needs a split R-hat below {RHAT_TARGET} and both ESS above {ESS_TARGET}. The classical "
        "R-hat compares only the chains' means, so it misses drift and unequal spreads."
    )
    columns = ("quantity", "classical R-hat", "split R-hat", "bulk ESS", "tail ESS", "verdict")
    formats = dict(zip(columns[1:5], (".4f", ".4f", ".0f", ".0f"), strict=True))
    title = f"Gelman-Rubin diagnostics: chains {folder.n_chains:,}, draws a chain {folder.n_draws:,}"
    return Table(columns, rows, title, [note], formats), converged


def sets_table(folder: RunFolder, levels: Sequence[float], names: Sequence[str], effort: int) -> Table:
    """Return the credible sets at each level. With `names`, only those quantities are searched."""
    for level in levels:
        check_request(level, effort)
    known = {name: draws for name, draws in Posterior(folder).values.items() if name not in ("m", "loglik")}
    for name in names:
        if name not in known:
            raise InputError(f"The run has no parameter or outcome {name!r}. {suggest(name, known)}")
    values = {name: known[name] for name in names or known}
    rows: list[list[Cell]] = []
    notes = [LEGEND]
    for level in levels:
        sets = credible_sets(folder, level, effort=effort, names=list(values))
        notes += [note for note in sets.notes if note not in notes]
        for name, draws in values.items():
            quantity, ends = {"identified_set": sets.by_quantity[name]}, hpd(draws, level)
            rows.append(
                [
                    *(name, level_text(level), Interval(ends[0], ends[1]) if ends else None),
                    *(set_interval(quantity, "ellipsoid"), sets.ellipsoid_share),
                    interval(sets.by_quantity[name]["likelihood_draws"], ("*", "*")),
                    set_interval(quantity, "likelihood"),
                    " ".join(sets.by_quantity[name]["status"]["likelihood"]),  # CSV has no marks
                ]
            )
    columns = ("quantity", "level", "HPD interval", "ellipsoid set", "kept", "likelihood, draws only")
    title = f"Credible sets for {sets.restriction or 'identified sets'}"
    return Table((*columns, "likelihood set", "its ends"), rows, title, notes, {"kept": ".1%"})

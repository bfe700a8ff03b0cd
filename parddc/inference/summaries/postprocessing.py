"""Computes and stores what must be found as soon as a run's draws are complete, and merges runs."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from parddc.errors import InputError, SolveError
from parddc.inference.logit.of_run import store_logit
from parddc.inference.sets.stored import credible_sets, stored_sets, why_no_sets
from parddc.inference.summaries.robust_run import EXTRA, RobustRun
from parddc.outcomes.of_draws import Quantities
from parddc.store.folder import RunFolder
from parddc.store.merge import merge_runs


def _in_python(folder: RunFolder, quantities: Quantities) -> list[str]:
    """Return the names of the quantities whose code the folder cannot hold."""
    return [name for name in quantities.estimands.quantities if folder.estimands.in_python(name)]


def postprocess(folder: RunFolder, quantities: Quantities, effort: int = 1) -> None:
    """Store the 95% sets, the logit fit and the spreads of Python outcomes, while their code is at hand.

    With an `effort` of 0 the sets are left out.
    """
    names, leading, sets = _in_python(folder, quantities), [], None
    if effort and not why_no_sets(folder.target.model):
        sets = credible_sets(folder, quantities=quantities, effort=effort, names=names)
    with suppress(InputError, SolveError):  # the summary says why there is no logit fit
        leading = store_logit(folder, quantities.estimands).leading
    with suppress(SolveError):
        values = {name: draws for name, draws in folder.scalars() if name in names}
        if folder.target.counts.any():
            RobustRun(folder, quantities, values, 0.95, sets, lambda: leading)


def merge(sources: Sequence[RunFolder], out: Path) -> RunFolder:
    """Merge runs, with what they know of Python outcomes: endpoints that are still inside, and the logit."""
    folder, notes = merge_runs(sources, out)
    for note in notes:
        logging.getLogger("parddc").warning("%s", note)
    if None in folder.estimands.outcomes.values():
        earlier = [sets for source in sources for sets in stored_sets(source)[0]]
        names = _in_python(folder, Quantities(folder.target.model, folder.estimands, folder.target.family))
        if not why_no_sets(folder.target.model):
            credible_sets(folder, earlier=earlier, names=names)
        with_design = [source for source in sources if source.design.recorded] or sources
        if logit := next(filter(None, (source.read_extra("logit") for source in with_design)), None):
            folder.write_extra("logit", logit)
        # Keep the spreads of all runs that share the first one's design. An earlier run's take precedence.
        if robust := [record for source in with_design if (record := source.read_extra(EXTRA))]:
            alike = [record for record in robust[::-1] if record["design"] == robust[0]["design"]]
            spreads = {key: spread for record in alike for key, spread in record["spreads"].items()}
            folder.write_extra(EXTRA, robust[0] | {"spreads": spreads})
    return folder

"""What is computed once a run's draws are complete."""

from collections.abc import Sequence
from contextlib import suppress

from parddc.errors import InputError, SolveError
from parddc.inference.credible_sets import credible_sets, stored_sets
from parddc.inference.mle import store_logit
from parddc.inference.quantities import Quantities
from parddc.io.folder import RunFolder


def finish(folder: RunFolder, quantities: Quantities) -> None:
    """Store the 95% sets and the logit fit now, since a folder cannot hold the code of Python outcomes."""
    credible_sets(folder, quantities=quantities)
    with suppress(InputError, SolveError):  # the summary says why there is no logit fit
        store_logit(folder, quantities.questions)


def finish_merged(folder: RunFolder, sources: Sequence[RunFolder]) -> None:
    """Carry over what the sources know of Python outcomes: endpoints that are still inside, and the logit."""
    if None not in folder.questions.outcomes.values():
        return
    credible_sets(folder, earlier=[sets for source in sources for sets in stored_sets(source)[0]])
    if logit := next(filter(None, (source.read_extra("logit") for source in sources)), None):
        folder.write_extra("logit", logit)

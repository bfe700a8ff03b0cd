"""What is computed once a run's draws are complete."""

from collections.abc import Sequence

from parddc.inference.credible_sets import credible_sets, stored_sets
from parddc.inference.quantities import Quantities
from parddc.io.folder import RunFolder


def finish(folder: RunFolder, quantities: Quantities) -> None:
    """Store the 95% credible sets now, since a run folder cannot hold the code of Python outcomes."""
    credible_sets(folder, quantities=quantities)


def finish_merged(folder: RunFolder, sources: Sequence[RunFolder]) -> None:
    """Store the sets of merged runs. Python outcomes keep the sources' endpoints that are still inside."""
    credible_sets(folder, earlier=[sets for source in sources for sets in stored_sets(source)[0]])

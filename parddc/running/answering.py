"""Prints a command's answer about a run: the posterior at once, and the sets when they have been found."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from parddc.inference.summaries.summary import SetSearch
from parddc.outcomes.of_draws import Quantities
from parddc.parallel.signals import Signals
from parddc.parallel.world import World
from parddc.report.formats.tables import plain
from parddc.report.summaries.summary import Summary, headline
from parddc.report.summaries.two_parts import after_search, before_search
from parddc.running.job_workers import JobWorkers
from parddc.running.run import Run
from parddc.store.folder import RunFolder


def _with_code(folder: RunFolder, outcomes: Mapping[str, Any]) -> Quantities | None:
    """Return the run's quantities with the code of those `outcomes` that its folder cannot hold, if any."""
    stored = folder.estimands
    code = {name: outcomes[name] for name, own in stored.outcomes.items() if own is None and name in outcomes}
    if not code:
        return None
    estimands = replace(stored, outcomes=stored.outcomes | code)
    return Quantities(folder.target.model, estimands, folder.target.family)


def print_answer(
    world: World,
    signals: Signals,
    path: Path,
    ask: Callable[[Run], Summary | Path],
    format: str | None,
    threads: int | None,
    outcomes: Mapping[str, Any] | None = None,
) -> None:
    """Print what `ask` gives for the run at `path`: a summary in this `format`, or a page's path.

    All ranks must call this, and only rank 0 prints. Text comes in two parts, before and after the search.
    Any other format is one document, which comes at the end. `outcomes` are the model's, if it is at hand.
    """
    workers = JobWorkers(world, signals, threads)
    early: dict[str, Any] = {}

    def before(summary: dict[str, Any]) -> None:
        """Print the summary that needs no search, or keep its headline to show while the user waits."""
        early.update(plain(summary))
        if format == "text":
            print(before_search(early), flush=True)
        else:
            workers.notice = headline(early)

    def last_text() -> str:
        """Do the search, and return the text that has yet to be printed."""
        folder = RunFolder(path)
        code = _with_code(folder, outcomes) if outcomes else None
        answer = ask(Run(folder, SetSearch(workers, before, code)))
        if isinstance(answer, Path):
            return str(answer)
        if format != "text":
            return answer.render(str(format))
        rest = after_search(answer.to_dict(), early)
        return f"\n{rest}" if rest else ""

    text = workers.lead(last_text)
    with world.together():  # no signal interrupts this, so a document is printed whole or not at all
        if text:
            print(text, flush=True)

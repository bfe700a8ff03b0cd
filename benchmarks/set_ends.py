"""Counts the ends of likelihood sets that settle, and those that another seed's search passes.

`python -m benchmarks.set_ends FOLDER [EXAMPLE ...]` samples each example with two seeds into FOLDER, unless
those runs are there, and searches afresh.
"""

import sys
from collections import Counter
from collections.abc import Iterator
from itertools import permutations
from pathlib import Path
from typing import Any

import parddc
from benchmarks.timing import timed
from parddc.builtin.examples import write_example
from parddc.inference.sets.stored import credible_sets
from parddc.spec.specification import read_specification
from parddc.store.folder import RunFolder

EXAMPLES = ("entry", "bus", "illness", "retirement")
SEEDS = (2, 3)  # the search was tuned on 0 and 1
NOTABLE_SHARE = 0.03  # of a set's width


def _searched(folder: Path, example: str, seed: int) -> tuple[dict[str, Any], float]:
    """Return the sets of one run, and the CPU seconds that they took."""
    source, out = folder / f"ex_{example}", folder / f"{example}{seed}"
    if not source.exists():
        write_example(example, source)
    if not out.exists():
        spec = read_specification(source / "spec.toml")
        tables = {key: getattr(spec, key) for key in ("prior", "parameters", "counterfactuals")}
        parddc.sample(spec.model, spec.data, out=out, seed=seed, progress=False, **tables)
    (out / "extras" / "credible_sets.json").unlink(missing_ok=True)
    return timed(lambda: credible_sets(RunFolder(out)).by_quantity)


def _passed(ours: dict[str, Any], theirs: dict[str, Any]) -> Iterator[str]:
    """Describe each of our settled ends that their search passes by a notable share of the set."""
    for name, entry in ours.items():
        low, high = entry["likelihood"]
        their_low, their_high = theirs[name]["likelihood"]
        gaps = {"lower": low - their_low, "upper": their_high - high}
        for (side, gap), status in zip(gaps.items(), entry["status"]["likelihood"], strict=True):
            if status == "settled" and gap > NOTABLE_SHARE * (high - low):
                yield f"{name} {side} by {gap / (high - low):.1%}"


def main(folder: str, *examples: str) -> None:
    for example in examples or EXAMPLES:
        runs, seconds = zip(*(_searched(Path(folder), example, seed) for seed in SEEDS), strict=True)
        entries = [entry for run in runs for entry in run.values()]
        statuses = Counter(status for entry in entries for status in entry["status"]["likelihood"])
        counts = ", ".join(f"{statuses[name]} {name}" for name in ("settled", "unbounded", "unsettled"))
        cost = f"{sum(seconds) / len(seconds):.0f} CPU s a run"
        passed = [end for pair in permutations(runs) for end in _passed(*pair)]
        print(f"{example}: {counts}; {cost}; passed by over {NOTABLE_SHARE:.0%}: {passed}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

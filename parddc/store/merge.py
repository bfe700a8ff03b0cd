"""Joins runs of one posterior as the chains of one run. The inputs are only read."""

from collections.abc import Sequence
from pathlib import Path

from parddc.errors import InputError
from parddc.store.folder import MANIFEST, RunFolder
from parddc.store.inputs.earlier_defaults import took_default
from parddc.store.inputs.fingerprint import differences
from parddc.store.writer import write_merged
from parddc.support.words import listed


def _unlike_releases(first: RunFolder, second: RunFolder) -> str | None:
    """Explain the difference, if one run took an earlier release's defaults where the other took today's."""
    for old, new in ((first, second), (second, first)):
        scaled = new.target.standardised.scaled
        if not old.target.standardised.scaled and any(took_default(old.notes, name) for name in scaled):
            return (
                f"{old.path} was begun under an earlier release's default priors, which depended on the "
                f"units of the feature of {listed(scaled)}. Extend either run with `parddc run --resume`, or "
                "run the older one afresh."
            )
    return None


def _check_same_posterior(runs: Sequence[RunFolder]) -> None:
    """Refuse runs that differ in their model, data, prior, outcomes or held number of components."""
    first = runs[0]
    for run in runs[1:]:
        # Opened anew, or each of an array's many runs would keep its copy of the model in memory.
        found = differences(first.fingerprint, RunFolder(run.path).fingerprint)
        held = [first.settings.components, run.settings.components]
        if held[0] != held[1]:
            found.append(f"the number of components ({held[0] or 'free'} against {held[1] or 'free'})")
        if found:
            remedy = _unlike_releases(first, RunFolder(run.path)) or "Merge only runs of one specification."
            raise InputError(
                f"{first.path} and {run.path} are not runs of the same posterior and outcomes: they differ "
                f"in {'; '.join(found)}. {remedy}"
            )


def _check_own_streams(runs: Sequence[RunFolder]) -> None:
    """Refuse runs that share a random stream.

    Chains of one stream are copies. They would shrink R-hat and every error, and add no information.
    """
    owners: dict[tuple[int, int], RunFolder] = {}
    for run in runs:
        for seed, chain in run.streams:
            other = owners.setdefault((seed, chain), run)
            if other is run:
                continue
            if other.path.samefile(run.path):
                raise InputError(f"{run.path} is given twice. Give each run once.")
            raise InputError(
                f"{other.path} and {run.path} share a random stream (seed {seed}, chain {chain}), so they "
                "are not independent. Leave one out, or run it again with another --seed."
            )


def _by_value(runs: Sequence[RunFolder], values: Sequence[object]) -> str:
    """Say which runs have which value, as in `300 in a and 2 more; 200 in b`."""
    groups: dict[object, list[Path]] = {}
    for run, value in zip(runs, values, strict=True):
        groups.setdefault(value, []).append(run.path)
    return "; ".join(
        f"{value} in {paths[0]}" + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
        for value, paths in groups.items()
    )


def _notes(runs: Sequence[RunFolder], lengths: Sequence[int]) -> list[str]:
    """Return what a user of the merged run should know about its parts."""
    notes = [f"{run.path} has not finished; its draws so far are used." for run in runs if not run.finished]
    shortest = min(lengths)
    if shortest < max(lengths):
        total = sum(length * len(run.streams) for run, length in zip(runs, lengths, strict=True))
        kept = shortest * sum(len(run.streams) for run in runs)
        notes.append(
            f"The runs have unequal lengths (draws a chain: {_by_value(runs, lengths)}). Every chain is cut "
            f"to its first {shortest:,} draws, which leaves out {total - kept:,} of {total:,}. To keep them, "
            "extend the shorter runs with `parddc run --resume --draws`, or merge without them."
        )
    for name in ("rungs", "warmup", "thin", "algorithm"):
        values = [getattr(run.settings, name) for run in runs]
        if len(set(values)) > 1:
            effect = "the ladders' statistics are left out" if name == "rungs" else "the first is recorded"
            notes.append(f"The runs differ in {name} ({_by_value(runs, values)}); {effect}.")
    return notes


def merge_runs(runs: Sequence[RunFolder], out: Path) -> tuple[RunFolder, list[str]]:
    """Write the chains of `runs`, in order and cut to the shortest, to a new folder. Also return notes."""
    for run in runs:
        if out.resolve().is_relative_to(run.path.resolve()):
            raise InputError(
                f"--out {out} would change the input {run.path}. Choose a new folder outside it."
            )
    if (out / MANIFEST).exists():
        raise InputError(f"{out} already exists, and parddc never overwrites a run. Choose another --out.")
    _check_same_posterior(runs)
    _check_own_streams(runs)
    lengths = [run.n_draws for run in runs]  # read once: a run may still be growing
    if 0 in lengths:
        raise InputError(
            f"{runs[lengths.index(0)].path} has no draws yet. "
            "Continue it with `parddc run --resume`, or leave it out."
        )
    notes = _notes(runs, lengths)
    return write_merged(out, list(runs), min(lengths), notes=notes), notes

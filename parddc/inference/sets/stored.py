"""Finds a run's credible sets for the identified set, and keeps them in its folder.

Both kinds are the values that a quantity takes over a credible set for the choice probabilities: the
ellipsoid of Norets and Shimizu, or the set where the likelihood is high. docs/intervals.md explains how to
read them.
"""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from parddc.errors import InputError
from parddc.inference.sets.held_sign import held_sign
from parddc.inference.sets.of_draws import sets_of_draws
from parddc.inference.sets.results import CredibleSets
from parddc.model.model import Model
from parddc.outcomes.of_draws import Quantities
from parddc.parallel.rounds import Workers
from parddc.store.folder import RunFolder
from parddc.store.kept_tasks import KeptTasks
from parddc.support.checks import check_level, check_whole

MARKS = {"settled": "", "unsettled": "*", "unbounded": "!"}
LEGEND = (
    "An end marked * is only the furthest value found, so the set may reach further. At one marked !, "
    "values ran away or a denominator passed through zero."
)
MOST_EFFORT = 1000
EXTRA = "credible_sets"  # the name of the record in a run folder
EXTRA_VERSION = 2
_BY_NAME = ("by_quantity", "points", "efforts")  # the fields of `CredibleSets` that are keyed by quantity
_NO_SET = ("m", "loglik")


def why_no_sets(model: Model) -> str | None:
    """Return the sentence that says why a model has no credible sets, or None if it has them."""
    if model.hidden:
        return "There are no credible sets: they rest on choice frequencies, which hidden types do not show."
    return model.no_sets


def check_request(level: float, effort: int, least_effort: int = 1) -> None:
    """Refuse a level or an effort that makes no sense."""
    check_level(level)
    check_effort(effort, least_effort)


def check_effort(effort: int, least: int) -> None:
    """Refuse an effort that makes no sense. It may be 0 where sets can be done without."""
    check_whole("effort", effort, least, MOST_EFFORT)


def credible_sets(
    folder: RunFolder,
    level: float = 0.95,
    quantities: Quantities | None = None,
    values: Mapping[str, np.ndarray] | None = None,
    effort: int = 1,
    earlier: Sequence[CredibleSets] = (),
    names: Sequence[str] | None = None,
    workers: Workers | None = None,
) -> CredibleSets:
    """Return the sets of `names`, or of all but paths. The folder keeps each until the draws change.

    `quantities` brings the code of Python outcomes, or new estimands, whose draws (chain, draw) are then
    `values`; those results are not kept. `effort` multiplies the work of the search. Outcomes whose code is
    missing take what endpoints they can from the folder and from `earlier` sets of the same posterior.

    While the `workers` search, the folder keeps each task that they finish. If they are interrupted, the same
    call goes on from there.
    """
    check_request(level, effort)
    level, effort = float(level), int(effort)
    if reason := why_no_sets(folder.target.model):
        return CredibleSets(level, {}, None, None, [reason], {}, {})
    if not folder.n_draws:
        return CredibleSets(level, {}, None, None, ["The run has no draws yet."], {}, {})
    own = {name: draws.ravel() for name, draws in folder.scalars()}
    digest = hashlib.sha256(own["loglik"].tobytes()).hexdigest()
    wanted = {
        name: np.ravel(x) for name, x in (own if values is None else values).items() if name not in _NO_SET
    }
    # A new question may reuse a name, but then its draws differ.
    same = [
        name
        for name, draws in wanted.items()
        if name in own and np.allclose(draws, own[name], rtol=1e-9, atol=0, equal_nan=True)
    ]
    quantities = quantities or Quantities(folder.target.model, folder.estimands, folder.target.family)
    if names is None:
        names = [name for name in wanted if name not in quantities.estimands.on_paths]
    stored, stored_digest = stored_sets(folder)
    current = {sets.level: sets for sets in stored if stored_digest == digest}
    kept, tasks = current.get(level), KeptTasks(folder, digest)
    found = sets_of_draws(
        folder.target,
        folder.draws(),
        own["loglik"],
        wanted,
        quantities,
        level=level,
        effort=effort,
        components=folder.settings.components,
        names=[name for name in names if name in wanted],
        kept=kept and _only(kept, same),
        earlier=[*(_only(sets, same) for sets in stored), *earlier],
        sign=held_sign(folder.target, folder.notes),
        workers=workers,
        tasks=tasks,
    )
    if values is None and not (kept and found.efforts.items() <= kept.efforts.items()):
        current[level] = replace(
            found, **{f: getattr(kept or found, f) | getattr(found, f) for f in _BY_NAME}
        )
        record = {"version": EXTRA_VERSION, "draws": digest, "sets": [*map(asdict, current.values())]}
        with suppress(OSError):  # a read-only folder is analysed all the same
            folder.write_extra(EXTRA, record)
    tasks.discard()
    return found


def _only(sets: CredibleSets, names: Sequence[str]) -> CredibleSets:
    """Return the sets of these quantities alone."""
    parts = {field: {n: x for n, x in getattr(sets, field).items() if n in names} for field in _BY_NAME}
    return replace(sets, **parts)  # type: ignore[arg-type]


def _from_first_version(sets: dict[str, Any]) -> CredibleSets:
    """Read sets of the first version, whose search was too weak for an end to count as settled."""
    for entry in sets["by_quantity"].values():
        verdicts = entry["status"]["likelihood"]
        verdicts[:] = ["unsettled" if status == "settled" else status for status in verdicts]
    return CredibleSets(**{key: sets[key] for key in sets.keys() - {"effort", "without_code"}}, efforts={})


def _with_assumed_signs(sets: CredibleSets, folder: RunFolder) -> CredibleSets:
    """Mark the entries from before both signs were searched. If they assumed one, they are sought again."""
    unmarked = [name for name, entry in sets.by_quantity.items() if "assumed_sign" not in entry]
    sign = held_sign(folder.target, folder.notes) if unmarked else None
    for name in unmarked:
        sets.by_quantity[name]["assumed_sign"] = sign.to_dict() if sign else None
        if sign:
            sets.efforts.pop(name, None)
    return sets


def stored_sets(folder: RunFolder) -> tuple[list[CredibleSets], str | None]:
    """Return the sets kept in a folder, and the digest of the draws that they came from."""
    with suppress(InputError, KeyError, TypeError):  # a damaged record is only a cache miss
        record = folder.read_extra(EXTRA)
        if record and record["version"] in (1, EXTRA_VERSION):
            is_first = record["version"] == 1
            stored = [
                _from_first_version(sets) if is_first else CredibleSets(**sets) for sets in record["sets"]
            ]
            return [_with_assumed_signs(sets, folder) for sets in stored], record["draws"]
    return [], None

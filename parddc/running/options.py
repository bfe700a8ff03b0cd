"""Checks what a command line or a call says about a run, beside its model and data."""

import math
import re
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from parddc.errors import InputError
from parddc.inference.stopping import StoppingRule
from parddc.sampler.settings import AUTO, Settings

_UNITS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


class Options(NamedTuple):
    """Holds where a run goes, how long it may take, and the settings that were given. Times are seconds."""

    out: Path
    settings: Mapping[str, Any]  # only those that were given
    resume: bool
    time_limit: float | None
    stopping_rule: StoppingRule | None
    checkpoint_every: float | None
    progress: bool
    effort: int = 1  # of the search for the sets of Python outcomes as the run ends; 0 for none


def seconds(name: str, value: object) -> float | None:
    """Return the seconds of a duration: a number, one with a unit, or [days-]hours:minutes:seconds."""
    if value is None:
        return None
    found = math.nan
    if isinstance(value, Real) and not isinstance(value, bool):
        found = float(value)
    elif parts := re.fullmatch(r"(\d+\.?\d*|\.\d+) ?(|s|m|min|h|d)", str(value).strip().lower()):
        found = float(parts[1]) * _UNITS[parts[2]]
    elif parts := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", str(value).strip()):
        found = sum(
            float(part or 0) * _UNITS[unit] for part, unit in zip(parts.groups(), "dhms", strict=True)
        )
    if not found > 0:
        raise InputError(
            f"{name} must be a positive time, as 90 (seconds), 45m, 11.5h or 11:30:00, but it is {value!r}."
        )
    return found


def parsed_chains(text: str | None) -> int | str | None:
    """Return the value of --chains, which is a whole number or "auto"."""
    try:
        return text if text is None or text == AUTO else int(text)
    except ValueError:
        raise InputError(f"--chains must be a whole number or {AUTO}, but it is {text!r}.") from None


def _given(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def checked_options(
    out: Path,
    settings: Mapping[str, Any],
    resume: bool,
    time_limit: object,
    until_converged: bool,
    targets: Mapping[str, Any],
    checkpoint_every: object,
    progress: bool,
) -> Options:
    """Check a run's options, and return them. None stands for a setting or a target not given.

    `settings` are the sampler's, and `targets` are the stopping rule's: rhat, ess and max_draws.
    """
    settings, targets = _given(settings), _given(targets)
    Settings.of(settings)
    if targets and not until_converged:
        raise InputError(f"Only --until-converged uses {' and '.join(targets)}. Add it, or leave them out.")
    return Options(
        out,
        {name: value if isinstance(value, str) else int(value) for name, value in settings.items()},
        resume,
        seconds("The time limit", time_limit),
        StoppingRule(**targets) if until_converged else None,
        seconds("The time between checkpoints", checkpoint_every),
        progress,
    )

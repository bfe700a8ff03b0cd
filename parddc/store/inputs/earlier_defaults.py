"""Lets a run that began under an earlier release's defaults go on under them.

Up to format 2, the defaults of a model with a `Parameter` came from a logit fit and from features that were
not standardised. Today's differ, and the old ones cannot be worked out again. But the folder has their
values, and its notes say which of them were defaults, in words that those releases fixed.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

from parddc.outcomes.standardisation import Terms
from parddc.sampler.target import Target


def _says(notes: Sequence[str], pattern: str) -> bool:
    return any(re.match(pattern, note) for note in notes)


def took_default(notes: Sequence[str], name: str) -> bool:
    """Return whether a run's notes give this a default prior, or hold it at its logit estimate."""
    name = re.escape(name)
    return (
        _says(notes, rf"Default priors: (.*; )?{name} normal with")
        or _says(notes, rf"Intercepts are held at their logit estimates \((.*, )?{name} = ")
        or _says(notes, rf"{name} is held at its logit estimate")
    )


def with_stored_defaults(target: Target, stored: Target, notes: Sequence[str]) -> Target:
    """Return `target` with the `stored` value of everything that was left to the data both then and now.

    Whatever the user stated, then or now, stays as it is, so a comparison with `stored` still shows a change.
    """
    nonlinear, origins = target.model.nonlinear, target.origins
    if stored.standardised.restated or not nonlinear or nonlinear.only_discounts:
        return target
    unstated = [
        *origins.default_parameters,
        *(name for name in origins.held_at_logit if name in stored.fixed),
    ]
    names = [name for name in unstated if took_default(notes, name)]
    fixed = {name: value for name, value in target.fixed.items() if name not in names}
    fixed |= {name: value for name, value in stored.fixed.items() if name in names}
    priors = {name: rows for name, rows in target.prior.parameters.items() if name not in names}
    priors |= {name: rows for name, rows in stored.prior.parameters.items() if name in names}

    # The same for the shocks' prior, and for the order that fixes the labels of hidden types.
    keys = [key for key in ("location", "log_scale") if took_default(notes, f"the shocks' {key}")]
    if not stored.prior.order or _says(notes, ".* so prior.order keeps the labelling"):
        keys.append("order")
    shocks = {key: getattr(stored.prior, key) for key in keys if key in origins.default_keys}
    # A coefficient that was stated then, and is standardised now, differs whatever its numbers.
    standardised = Terms() if set(target.standardised.restated) <= set(names) else target.standardised
    prior = replace(target.prior, parameters=priors, **shocks)
    return replace(target, prior=prior, fixed=fixed, standardised=standardised)

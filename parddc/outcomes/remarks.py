"""Words the notes on what a reader could mistake in the outcomes of a table."""

from collections.abc import Mapping, Sequence

from parddc.model.model import Model
from parddc.outcomes.catalogue import Catalogue
from parddc.outcomes.kinds.welfare import Welfare
from parddc.support.words import listed


def family_of(estimands: Catalogue, outcome: str) -> str:
    """Return the name that the user gave an outcome, before a period or a group was added to it."""
    return next((name for name, members in estimands.families.items() if outcome in members), outcome)


def turned_signs(model: Model, estimands: Catalogue, parameters: Mapping[str, float]) -> dict[str, str]:
    """Return a sentence for each welfare that is divided by a negative number at these `parameters`."""
    found = {}
    for name, outcome in estimands.outcomes.items():
        if not (isinstance(outcome, Welfare) and outcome.per):
            continue
        sign, divisor = outcome.signed_divisor(model)
        if sign * parameters[divisor] < 0:
            remedy = f"-{divisor}" if sign > 0 else divisor
            found[name] = (
                f"{family_of(estimands, name)} is divided by {outcome.per}, which is negative, so a gain "
                f'shows as a fall: its sign is turned. With per = "{remedy}" a gain is a rise.'
            )
    return found


def unchanged_notes(unchanged: Sequence[str]) -> list[str]:
    """Return a sentence on the quantities that tables leave out: pairs of a value and its change."""
    if not unchanged:
        return []
    return [f"Left out, as the same as in the baseline: {listed(unchanged[::2])}."]

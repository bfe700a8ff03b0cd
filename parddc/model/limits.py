"""The largest model that parddc takes.

Sizes are checked from shapes alone, before any array is copied, so a model past a limit is refused at once.
So is one within the limits whose features do not fit in this process's memory.
"""

from parddc.errors import InputError
from parddc.support.checks import is_whole
from parddc.support.memory import require
from parddc.support.words import memory

MAX_STATES = 2_000_000
MAX_CHOICES = 100
MAX_PARAMETERS = 500
MAX_HORIZON = 10_000
MAX_FEATURE_VALUES = 500_000_000
MAX_TRANSITION_ENTRIES = 300_000_000
MAX_SIMULATED_ROWS = 100_000_000
MAX_OBSERVED_POINTS = 200_000


def check_horizon(horizon: int | None) -> int | None:
    """Return a checked number of periods as an integer, or None for an infinite horizon."""
    if horizon is not None and not (is_whole(horizon) and horizon >= 1):
        raise InputError(f"horizon must be a number of periods, 1 or more, but it is {horizon!r}.")
    return None if horizon is None else int(horizon)


def check_size(states: int, choices: int = 2, parameters: int = 1, horizon: int | None = None) -> None:
    """Refuse dimensions past the limits, with the memory that one solver would need."""
    cells = int(horizon or 1) * int(states) * int(choices)
    sizes = (
        (states, MAX_STATES, "states", "Use coarser grids or fewer state variables."),
        (choices, MAX_CHOICES, "choices", "Group similar choices."),
        (parameters, MAX_PARAMETERS, "parameters", "Use fewer features."),
        (horizon or 1, MAX_HORIZON, "periods", "Use longer periods, or an infinite horizon."),
        (
            cells * int(parameters),
            MAX_FEATURE_VALUES,
            "feature values (periods x states x choices x parameters)",
            "Use fewer states, periods or features.",
        ),
    )
    for size, limit, what, remedy in sizes:
        if size > limit:
            # Beside its features, a cell has a payoff, a value, a probability and a count.
            needed = 8 * min(cells * (int(parameters) + 4), 10**300)
            raise InputError(
                f"The model has {size:,} {what}, past the limit of {limit:,}. "
                f"It would need at least {memory(needed)} of memory for each chain. {remedy}"
            )
    require(8 * cells * int(parameters), "The model's features", "Use fewer states, periods or features")


def check_entries(entries: int) -> None:
    """Refuse transition matrices with too many stored entries."""
    if entries > MAX_TRANSITION_ENTRIES:
        raise InputError(
            f"The transitions have {entries:,} entries, past the limit of {MAX_TRANSITION_ENTRIES:,}. "
            f"They would need at least {memory(12 * entries)} of memory. "
            "Pass SciPy sparse matrices, which leave out the zeros, or use fewer states."
        )


def check_covariates(fixed: int, fresh: int, others: int) -> None:
    """Refuse covariates whose `fixed` x `fresh` combinations, times `others`, make too many states."""
    if fixed * fresh * others > MAX_STATES:
        counts = (("fixed", fixed), ("iid", fresh))
        kinds = [f"{count:,} combinations of the {kind} covariates" for kind, count in counts if count > 1]
        raise InputError(
            f"{' times '.join(kinds)}, each with {others:,} values of the other variables, make "
            f"{fixed * fresh * others:,} states, past the limit of {MAX_STATES:,}. Round the covariates."
        )


def check_points(points: int) -> None:
    """Refuse data with too many distinct values of continuous states."""
    if points > MAX_OBSERVED_POINTS:
        raise InputError(
            f"The data have {points:,} distinct states, past the limit of {MAX_OBSERVED_POINTS:,}: each is "
            "one more state of the model. Round the continuous variables to fewer digits."
        )


def check_panel_size(rows: int, columns: int) -> None:
    """Refuse to simulate too long a panel."""
    if rows > MAX_SIMULATED_ROWS:
        raise InputError(
            f"units x periods is {rows:,} rows, past the limit of {MAX_SIMULATED_ROWS:,}. They would need "
            f"about {memory(16 * rows * columns)} of memory. Simulate smaller panels with different seeds."
        )
    require(8 * rows * columns, f"A panel of {rows:,} rows", "Simulate smaller panels with different seeds")

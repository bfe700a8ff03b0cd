"""Semiparametric Bayesian estimation of dynamic discrete choice models.

State a model with `StateSpace` or `Model`, read a panel with `read_data`, and call `sample`. The `help` of
each name explains its arguments. Its example assumes `import parddc`, and that of a method continues the
example of its class. States, choices and periods count from 0.

Names load on first use, so that `parddc --help` does not wait for NumPy and numba.
"""

import contextlib
import logging
import sys
from importlib import import_module
from typing import Any

__version__ = "0.2.0"

_HOMES = {
    "ChoiceProbability": "parddc.outcomes.kinds.probability",
    "ChoiceShare": "parddc.outcomes.kinds.share",
    "Counterfactual": "parddc.outcomes.counterfactuals.counterfactual",
    "Covariate": "parddc.model.states.covariates",
    "Derived": "parddc.outcomes.kinds.derived",
    "Elasticity": "parddc.outcomes.kinds.elasticity",
    "ExpectedCount": "parddc.outcomes.kinds.count",
    "GameSpace": "parddc.games.space",
    "Grid": "parddc.model.states.grid",
    "InputError": "parddc.errors",
    "LogNormal": "parddc.model.states.innovations",
    "LogitMixture": "parddc.shocks.logit_mixture",
    "Mean": "parddc.outcomes.kinds.share",
    "Measurement": "parddc.model.parts.measurements",
    "Mixture": "parddc.shocks.gumbel_mixture",
    "Model": "parddc.model.model",
    "Normal": "parddc.model.states.innovations",
    "Parameter": "parddc.model.symbolic.expressions",
    "Ratio": "parddc.outcomes.kinds.ratio",
    "SolveError": "parddc.errors",
    "StateSpace": "parddc.model.building.state_space",
    "Sum": "parddc.outcomes.kinds.count",
    "Welfare": "parddc.outcomes.kinds.welfare",
    "compare": "parddc.running.comparing",
    "equilibria": "parddc.games.solving.equilibria",
    "estimate_transitions": "parddc.first_stages.estimation",
    "exact_identified_set": "parddc.inference.sets.exact",
    "finer_grid": "parddc.report.fits.finer_grid",
    "fit_logit": "parddc.report.fits.logit_fit",
    "gilleskie": "parddc.builtin.illness",
    "log_likelihood": "parddc.likelihood.solver",
    "logit_summary": "parddc.report.fits.logit_table",
    "open_run": "parddc.running.run",
    "read_data": "parddc.data.reading",
    "rust": "parddc.builtin.bus",
    "sample": "parddc.running.sampling",
    "sensitivity": "parddc.running.sensitivity",
    "simulate": "parddc.likelihood.simulated.panels",
    "solve": "parddc.likelihood.solver",
    "static": "parddc.data.static.reading",
}
__all__ = sorted(_HOMES)


class _Messages(logging.Handler):
    """Prints to standard error, unless the program has set up logging of its own."""

    def emit(self, record: logging.LogRecord) -> None:
        if not logging.getLogger().handlers:
            with contextlib.suppress(OSError):  # a closed pipe or a full log must not end a run
                print(self.format(record), file=sys.stderr, flush=True)


logging.getLogger("parddc").addHandler(_Messages())
if logging.getLogger("parddc").level == logging.NOTSET:
    logging.getLogger("parddc").setLevel(logging.INFO)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'parddc' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__

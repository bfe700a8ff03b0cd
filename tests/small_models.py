"""Small random models and draws, for the tests of outcomes, counterfactuals and the logit fit."""

import numpy as np

import parddc
from parddc.model.parameters.draws import Draws
from parddc.model.transitions.prior import TransitionPrior
from parddc.outcomes.estimands import Estimands
from parddc.outcomes.normalisation import Normalisation
from parddc.outcomes.of_draws import Quantities
from parddc.shocks.gumbel_mixture import FAMILY as GUMBEL

STATES, CHOICES = 6, 3
THETA = np.array([0.3, -0.4, 0.8, -0.5])


def small_model(seed=0, horizon=None, **changes):
    """Parameters a1 and a2 are the intercepts of choices 1 and 2; b and c multiply random features."""
    rng = np.random.default_rng(seed)
    periods = (horizon,) if horizon else ()
    features = rng.normal(size=(*periods, STATES, CHOICES, 4))
    features[..., :2] = np.eye(CHOICES)[:, 1:]
    available = np.ones((STATES, CHOICES), dtype=bool)
    available[1, 2] = available[4, 0] = False
    arguments = {
        "transitions": rng.dirichlet(np.full(STATES, 0.7), size=(*periods, CHOICES, STATES)),
        "features": features,
        "discount": 0.9,
        "parameters": ["a1", "a2", "b", "c"],
        "available": available,
        "horizon": horizon,
        "choices": ["rest", "walk", "run"],
        "states": {"place": [0, 0, 1, 1, 2, 2], "mood": ["low", "high"] * 3},
    }
    return parddc.Model(**arguments | changes)


def with_unknown_rows(model):
    """`model`, with the moves from states 0 and 2 after choice 1 sampled."""
    entries = np.arange(2 * STATES)
    prior = TransitionPrior(
        1.0 + entries,
        [0, STATES, 2 * STATES],
        0 * entries + 1,
        entries // STATES * 2,
        entries % STATES,
        entries,
    )
    return model.replace(transition_prior=prior)


def random_mixture(rng, m=3, shocks=CHOICES - 1):
    return parddc.Mixture(
        rng.dirichlet(np.full(m, 3)), rng.normal(0, 1.5, (m, shocks)), rng.lognormal(0, 0.5, m)
    )


def random_draws(model, n, seed=0):
    """Draws with one to three components, padded to four."""
    rng = np.random.default_rng(seed)
    shocks = model.n_choices - 1
    weights, locations, scales = (np.full((n, 4, *more), np.nan) for more in ((), (shocks,), ()))
    for row in range(n):
        m = 1 + row % 3
        mixture = random_mixture(rng, m, shocks)
        weights[row, :m], locations[row, :m], scales[row, :m] = (
            mixture.weights,
            mixture.locations,
            mixture.scales,
        )
    probabilities = np.empty((n, 0))
    if prior := model.transition_prior:
        probabilities = np.hstack([rng.dirichlet(np.ones(size), n) for size in np.diff(prior.groups)])
    return Draws(
        GUMBEL, rng.normal(0, 0.5, (n, model.n_parameters)), weights, locations, scales, probabilities
    )


def answers(model, draws, **counterfactuals):
    """Every reported quantity of `draws`, by name."""
    return Quantities(model, Estimands.resolve(model, counterfactuals), draws.family).scalars(draws)


def dense(model, period=0):
    """The transitions of a period as an array (choices, states, states)."""
    matrices = model.period_transitions[min(period, len(model.period_transitions) - 1)]
    return np.array([matrix.toarray() for matrix in matrices])


def chain(solution):
    """The Markov chain of states under a solution with an infinite horizon."""
    return np.einsum("xd,dxy->xy", solution.ccp, dense(solution.model))


def reported(model, draws):
    """`draws` in the reported normalisation, and their scale."""
    return Normalisation(model, draws.family)(draws)[:2]

"""Simulated models of the kinds that users bring, to see whether what works on the real cases is general.

Only public names of the first release are used. Each function gives a model and its data.
"""

from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

import parddc


def _counts(ccp: np.ndarray, visits: np.ndarray, total: int) -> np.ndarray:
    """Draw so many choices, in states that are visited in proportion to `visits`."""
    generator = np.random.default_rng(1)
    return generator.multinomial(generator.multinomial(total, visits / visits.sum()), ccp).astype(float)


def commuters() -> tuple[parddc.Model, Any]:
    """3,000 static choices among five modes, with correlated normal shocks."""
    generator, n, modes = np.random.default_rng(1), 3000, 5
    features = np.concatenate(
        [generator.gamma(4, 0.5, (n, modes, 2)), np.tile(np.eye(modes)[:, 1:], (n, 1, 1))], 2
    )
    shocks = generator.normal(size=(n, modes)) + generator.normal(size=(n, 1)) * [1, 1, 0, 0, 0]
    chosen = (features @ [-1.0, -0.5, 0.3, -0.4, 0.2, -0.8] + shocks).argmax(axis=1)
    names = ["cost", "time", *(f"mode{d}" for d in range(1, modes))]
    model = parddc.Model([sparse.eye_array(n, format="csr")] * modes, features, 0.0, names)
    return model, np.eye(modes)[chosen]


def brands() -> tuple[parddc.Model, Any]:
    """30,000 purchases of four brands or none, with loyalty and Markov prices, under a mixture of Gumbels."""
    prices = {f"price{b}": range(3) for b in range(1, 5)}
    law = [[0.7, 0.2, 0.1], [0.2, 0.6, 0.2], [0.1, 0.2, 0.7]]
    space, moves = parddc.StateSpace(last=range(1, 5), **prices), np.ones((1, 1))
    for _ in prices:
        moves = np.kron(moves, law)
    lasts = [np.eye(4), *(np.tile(row, (4, 1)) for row in np.eye(4))]
    features = np.zeros((len(space), 5, 6))
    for b in range(1, 5):
        features[:, b, :2] = np.c_[space[f"price{b}"], space["last"] == b]
        features[:, b, 1 + b] = 1
    names = ["price", "loyalty", *(f"brand{b}" for b in range(1, 5))]
    model = parddc.Model([np.kron(last, moves) for last in lasts], features, 0.95, names, states=space)
    shocks = parddc.Mixture([0.7, 0.3], [[-0.5, -0.5, 0.3, 0.2], [1.2, 1.0, -0.8, -0.5]], [0.8, 1.3])
    ccp = parddc.solve(model, [-0.7, 1.0, -0.2, -0.4, -0.1, -0.6], shocks).ccp
    return model, _counts(ccp, np.ones(len(space)), 30_000)


def trades() -> tuple[parddc.Model, Any]:
    """4,000 people for 15 years, among five activities in 2,160 states, under logit shocks."""
    jobs = ("shop", "plant", "office")
    choices = ["home", "study", *jobs]

    def payoff(s: Any, choice: str) -> dict[str, float]:
        if choice in jobs:
            own = {choice: 1, f"tenure_{choice}": getattr(s, choice) / 5, f"study_{choice}": s.study}
            return own | {"switch": -(s.last != choice)}
        return {"tuition": -1, "switch": -(s.last != choice)} if choice == "study" else {}

    def transition(s: Any, choice: str) -> dict[str, Any]:
        if choice == "home":
            return {"last": choice}
        most = 1 if choice == "study" else 5
        return {"last": choice, choice: min(getattr(s, choice) + 1, most)}

    space = parddc.StateSpace(last=choices, study=range(2), **dict.fromkeys(jobs, range(6)))
    model = space.model(choices, payoff, transition, 0.92, horizon=15)
    truth = {"tuition": 0.6, "switch": 0.9}
    for job, (level, tenure, study) in zip(
        jobs, [(0, 0.3, 0), (-0.4, 0.8, 0.1), (-1, 0.9, 0.7)], strict=True
    ):
        truth |= {job: level, f"tenure_{job}": tenure, f"study_{job}": study}
    start = {"last": "home", "study": 0} | dict.fromkeys(jobs, 0)
    panel = parddc.simulate(model, truth, units=4000, periods=15, start=start, seed=1)
    return model, parddc.read_data(model, panel)


def warehouse() -> tuple[parddc.Model, Any]:
    """15,000 orders of four sizes in 24 states. The data's payoffs have terms that the model lacks."""
    space = parddc.StateSpace(season=range(3), stock=range(8))
    stock, season, transitions = space["stock"], space["season"], np.zeros((4, 24, 24))
    for size, sold, turn in product(range(4), range(3), range(2)):
        after = (season + turn) % 3 * 8 + np.clip(stock + size - sold - (season == 2), 0, 7)
        transitions[size, np.arange(24), after] += (0.3, 0.4, 0.3)[sold] * (0.7, 0.3)[turn]
    sizes = np.arange(4)
    terms = [-stock[:, None] / 7, -1.0 * (stock[:, None] + sizes < 2), -1.0 * (sizes > 0), -sizes / 3]
    missing = np.random.default_rng(1).normal(0, 0.5, (24, 4))
    features = np.stack([np.broadcast_to(term, (24, 4)) for term in (*terms, missing)], -1)
    names = ["holding", "shortage", "ordering", "unit"]
    ccp = parddc.solve(parddc.Model(transitions, features, 0.9), [1.5, 2.0, 0.5, 0.6, 1.0]).ccp
    model = parddc.Model(transitions, features[..., :4], 0.9, names, states=space)
    return model, _counts(ccp, np.ones(24), 15_000)


def clinics() -> tuple[parddc.Model, Any]:
    """50,000 choices among four kinds of care in 1,200 states, over 10 periods, under heavy-tailed shocks."""
    choices = ["none", "pharmacy", "doctor", "hospital"]

    def payoff(s: Any, choice: str) -> dict[str, float]:
        care = choices.index(choice)
        bill = -care * (1 - s.cover / 5) * (1 - s.spent / 14)
        constant = {choice: 1} if care else {}
        return {"pain": -s.illness / 10, "bill": bill, "travel": -s.distance * (care > 1) / 2} | constant

    def transition(s: Any, choice: str) -> list[tuple[dict[str, int], float]]:
        care = choices.index(choice)
        spent, cure = min(s.spent + care, 7), 0.15 + 0.2 * care
        after = ((cure, max(s.illness - 2, 0)), (1 - cure, min(s.illness + 1, 9)))
        return [({"illness": illness, "spent": spent}, chance) for chance, illness in after]

    space = parddc.StateSpace(illness=range(10), spent=range(8), cover=range(5), distance=range(3))
    model = space.model(choices, payoff, transition, 0.9, horizon=10)
    truth = {"pain": 2.0, "bill": 0.6, "travel": 0.8, "pharmacy": -0.2, "doctor": -0.3, "hospital": -0.8}
    shocks = parddc.LogitMixture([0.8, 0.2], [[0, 0.2, 0, -0.3], [0, -0.8, 0, 1.2]], [0.6, 2.0])
    ccp = parddc.solve(model, truth, shocks).ccp
    visits = np.ones(ccp.size // 4)
    return model, _counts(ccp.reshape(-1, 4), visits, 50_000).reshape(ccp.shape)


def plants() -> tuple[parddc.Model, Any]:
    """25,000 choices among five investments in 1,000 states. The model's payoffs lack a small term."""
    space = parddc.StateSpace(capital=range(40), demand=range(25))
    capital, demand, steps = space["capital"], space["demand"], np.array([0, -2, 1, 2, 4])
    transitions = []
    for step in steps:
        moves = list(product(range(2), range(-1, 2)))
        after = [np.clip(capital + step - w, 0, 39) * 25 + np.clip(demand + d, 0, 24) for w, d in moves]
        chances = np.repeat([(0.4, 0.6)[w] * (0.5, 0.25, 0.25)[d] for w, d in moves], len(space))
        rows = np.tile(np.arange(len(space)), len(moves))
        transitions.append(sparse.csr_array((chances, (rows, np.concatenate(after))), (len(space),) * 2))
    sales = (np.sqrt(capital) * (1 + demand / 12))[:, None] / 4
    terms = [sales, -steps / 2, -1.0 * (steps != 0), -(steps**2) / 8, np.sin(capital / 5)[:, None] * steps]
    features = np.stack([np.broadcast_to(term, (len(space), 5)) for term in terms], -1)
    ccp = parddc.solve(parddc.Model(transitions, features, 0.9), [1.5, 1.0, 0.7, 0.4, 0.04]).ccp
    model = parddc.Model(transitions, features[..., :4], 0.9, ["sales", "price", "fixed", "convex"])
    return model, _counts(ccp, np.ones(len(space)), 25_000)


def fields() -> tuple[parddc.Model, Any]:
    """20,000 choices among four crops and fallow in 30 states. Each state has tastes that the model lacks."""
    space = parddc.StateSpace(last=range(5), soil=range(6))
    last, soil, crops, transitions = space["last"], space["soil"], np.arange(5), np.zeros((5, 30, 30))
    for crop, (rain, chance) in product(crops, enumerate((0.6, 0.4))):
        after = crop * 6 + np.clip(soil + (1, 0, -1, -1, -2)[crop] + rain, 0, 5)
        transitions[crop, np.arange(30), after] += chance
    terms = [soil[:, None] * crops / 10, -1.0 * (crops > 0), -1.0 * (last[:, None] == crops) * (crops > 0)]
    missing = np.random.default_rng(1).normal(0, 0.35, (30, 5))
    features = np.stack([np.broadcast_to(term, (30, 5)) for term in (*terms, missing)], -1)
    ccp = parddc.solve(parddc.Model(transitions, features, 0.9), [1.5, 0.6, 0.8, 1.0]).ccp
    model = parddc.Model(transitions, features[..., :3], 0.9, ["yield", "sowing", "pests"], states=space)
    return model, _counts(ccp, np.ones(30), 20_000)


CASES = {case.__name__: case for case in (commuters, brands, trades, warehouse, clinics, plants, fields)}

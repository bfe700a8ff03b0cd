"""Plans that warm-up might have made for a small target. A move must be valid whatever the plan is."""

from dataclasses import replace
from functools import cache

import numpy as np

import parddc
from parddc.sampler import mixes
from parddc.sampler.chain import prior_at
from parddc.sampler.context import Context
from parddc.sampler.emulator.likelihood import new_emulator
from parddc.sampler.plan import Plan
from parddc.sampler.prior import Prior
from parddc.sampler.proposal.density import SharedProposal
from parddc.sampler.proposal.fit import Sample, laid_out
from parddc.sampler.settings import Settings
from parddc.sampler.target import Target
from tests.sampler.invariance import Points

NODES = 32
MIXES = {
    "plain": mixes.PLAIN,
    "walls": mixes.FITTED | mixes.WALLS,
    "fitted": mixes.FITTED | mixes.BIRTHS,
    "emulated": mixes.EMULATED | {"independence": 1},
}
SUBCHAIN = {"jump": 4, "split": 6, "redraw": 1, "dilation": 1, "independence": 8, "crank_nicolson": 1}
SUBCHAIN |= {"slide": 1, "local_hmc": 1, "hmc": 1}
FREQUENCIES = np.array([1.0, 0.6, 1.0, 0.8, 0.5])  # by m


def _proposal(context, sizes, generator):
    """Two regions of the prior in either coordinates, for each of these m."""
    moments, regions = context[SharedProposal].proposal.moments, []
    for m in sizes:
        points = Points.from_prior(context.target, 1500, generator, m).points
        gradients, ones = np.empty_like(points), np.ones(len(points))
        for point, gradient in zip(points, gradients, strict=True):
            prior_at(context.chain, point, m)
            gradient[:] = context.chain.gradient[: len(point)]
        plain = Sample(points, gradients, ones, moments)
        for straight, draws in enumerate((plain, plain.straightened()[0])):
            found = draws.refitted(draws.halved(draws.refitted(draws.around_a_draw())))
            regions += [region._replace(straight=straight) for region in found]
    return laid_out(regions, moments.head, moments.size)


def arbitrary_emulator(context, generator):
    """One that has seen no data, and so errs by about as much as the log-likelihood varies."""
    emulator, free = new_emulator(context, NODES), len(context.chain.problem.theta)
    factor = np.zeros((2, len(emulator.z)))
    factor[:, : len(emulator.ccp)] = generator.uniform(0, 4 / NODES, (2, len(emulator.ccp)))
    factor[:, len(emulator.ccp) :][:, :free] = generator.normal(0, 0.3, (2, free))
    return {
        "closed": (np.arange(NODES) % 7 == 0) * float(context.target.model.n_choices > 2),
        "intercepts": generator.normal(size=len(emulator.ccp)),
        "slopes": generator.normal(size=(free, len(emulator.ccp))),
        "factor": factor,
        "goal": factor.sum(axis=1) / context.target.model.n_choices + [0.5, -0.3],
        "unlikely": factor / 4,
        "unlikely_at_0": np.array([1.0, -1.0]),  # the second is where the logarithm has become a line
        "unlikely_counts": np.array([0.5, 0.05]),
    }


@cache
def _learnt(target, components):
    context, generator = Context(target, Settings(components=components), ()), np.random.default_rng(1)
    proposal = _proposal(context, [components] if components else [1, 2, 3], generator)
    return Plan(
        proposal=proposal,
        emulator=arbitrary_emulator(context, generator),
        frequencies=FREQUENCIES[: len(context.chain.log_frequencies)],
    )


def plan_of(target, mix, components=None):
    """A plan with one of the MIXES. Its frequencies differ, and m = 4 has no region."""
    if mix == "plain":
        return Plan()
    subchain = SUBCHAIN if mix == "emulated" else {}
    learnt = _learnt(target, components)
    return replace(
        learnt, tries=MIXES[mix], emulated_tries=subchain, emulator=learnt.emulator if subchain else {}
    )


def large_target(family, visits=1000, states=96):
    """A renewal model with enough states for an emulator to be worth fitting."""
    age, stay = np.linspace(0, 1, states), np.eye(states)
    older = 0.3 * stay + 0.7 * stay[np.minimum(np.arange(states) + 1, states - 1)]
    features = np.zeros((states, 2, 3))
    features[:, 1] = np.column_stack([3 * age - 1.5, np.cos(7 * age), np.sin(17 * age)])
    model = parddc.Model([older, older[np.zeros(states, int)]], features, 0.6)
    counts = np.random.default_rng(0).multinomial(visits, parddc.solve(model, [1.0, 0.5, -0.5]).ccp)
    prior = Prior(
        location=[[1, 0, 1]],
        log_scale=[[1, 0, 0.4]],
        log_common_scale=[[1, 0, 0.1]],
        max_components=3,
        family=family,
        parameters={name: [[1, 0, 0.5]] for name in model.parameters[1:]},
    )
    return Target(model, counts.astype(float), prior, {"theta0": 1.0})

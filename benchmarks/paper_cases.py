"""Builds the paper's specifications and posteriors, as the benchmarks sample them."""

import functools
import tempfile
from pathlib import Path

from benchmarks.models import paper
from parddc.inference.defaults.target import build_target
from parddc.sampler.target import Target
from parddc.spec.specification import Specification, read_specification

_NAMES = {"illness": "gilleskie_logit", "bus": "rust_n10"}


def specification(name: str) -> Specification:
    """Return one of the paper's specifications, with its data read."""
    with tempfile.TemporaryDirectory() as folder:
        return read_specification(paper.write(name, Path(folder)))


@functools.cache
def target(name: str) -> Target:
    """Return the posterior of the "illness" or the "bus" model."""
    given = specification(_NAMES[name])
    return build_target(given.model, given.data.counts, given.prior, given.parameters)[0]

from functools import partial

import pytest

from benchmarks.large_cases import dense, fleet, product, renewal
from benchmarks.large_models import SCIPY, compare


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "candidates"),
    [
        (partial(dense, 130), ["LAPACK", "dense GMRES", "dense BiCGSTAB"]),
        (partial(renewal, 60, 4), list(SCIPY)[3:]),
        (partial(product, 3, 5, coupled=True), ["BiCGSTAB"]),
        (partial(fleet, 8, 3), ["SuperLU, COLAMD"]),
    ],
)
def test_each_of_scipys_solvers_gives_our_answer_and_so_takes_part(build, candidates):
    assert list(compare(build, 2, candidates)["scipy_trials"]) == candidates

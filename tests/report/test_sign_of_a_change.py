"""What the summary says of a change's sign, from the ends of its likelihood set."""

import pytest

from parddc.report.summaries.answers import _sign

SETTLED = ["settled", "settled"]


@pytest.mark.parametrize(
    ("ends", "statuses", "sentence"),
    [
        ([1.0, 2.0], SETTLED, "So it is a rise, whatever the shocks."),
        ([-2.0, -1.0], SETTLED, "So it is a fall, whatever the shocks."),
        ([0.0, 1.0], SETTLED, "So a fall is all but excluded."),
        ([-0.5, 1.0], SETTLED, "So they do not tell its sign."),
        ([1.0, 2.0], ["unsettled", "settled"], "Its sign is not settled."),
    ],
)
def test_only_a_settled_end_clear_of_zero_tells_the_sign(ends, statuses, sentence):
    assert _sign({"likelihood": ends, "status": {"likelihood": statuses}}) == sentence


@pytest.mark.parametrize("ends", [[0.15, 1.15], [-1.15, -0.15]])
def test_an_end_that_a_longer_search_could_move_to_zero_gets_a_caution(ends):
    assert "--effort" in _sign({"likelihood": ends, "status": {"likelihood": SETTLED}})

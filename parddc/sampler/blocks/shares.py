"""The log odds of hidden types that are not held fixed, which are their own coordinates."""

from parddc.model.parameters.kinds import Kind
from parddc.sampler.blocks.direct import DirectBlock


class ShareBlock(DirectBlock):
    """The terms of the log odds of each later type against the first."""

    kind = Kind.LOG_ODDS

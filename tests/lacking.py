"""What a test does when the machine lacks something that it needs."""

import os
import shutil

import pytest


def lacking(reason):
    """Skip the test, except under `.ci/run`, which installs everything."""
    if os.environ.get("PARDDC_NO_SKIPS"):
        pytest.fail(f"{reason}, and with PARDDC_NO_SKIPS set this test may not skip", pytrace=False)
    pytest.skip(reason)


def program(name):
    """The path of a program that the test needs."""
    return shutil.which(name) or lacking(f"{name} is not installed")

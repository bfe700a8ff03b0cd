"""Importing this does a tiny run, so that processes forked afterwards find all they need in memory."""

import logging
import tempfile
from pathlib import Path

from parddc.cli.run import command
from tests.parallel.jobs import SPECIFICATION

logging.disable()
with tempfile.TemporaryDirectory() as folder:
    Path(folder, "spec.toml").write_text(SPECIFICATION)
    command(Path(folder, "spec.toml"), Path(folder, "run"), warmup=8, draws=2, threads=1, summary=False)
logging.disable(logging.NOTSET)

"""Files that are written past the page cache."""

import errno
import os

import numpy as np
import pytest

from parddc.support.atomic import write_atomically

MEBIBYTE = 2**20


@pytest.mark.parametrize("refused", [False, True])
@pytest.mark.parametrize(
    "sizes", [(), (1,), (4096,), (5, 0, 9000), (2 * MEBIBYTE,), (7, 5 * MEBIBYTE, 3), (3001,) * 1500]
)
def test_a_direct_write_leaves_exactly_the_content(tmp_path, monkeypatch, sizes, refused):
    def refuse(*arguments):
        raise OSError(errno.EINVAL, "no direct access on this file system")

    generator, path = np.random.default_rng(0), tmp_path / "chunk"
    content = [generator.bytes(size) for size in sizes]
    path.write_bytes(b"older and longer than some")
    with monkeypatch.context() as patch:
        if refused:
            patch.setattr(os, "open", refuse)
        write_atomically(path, *content, cached=False)
    assert path.read_bytes() == b"".join(content)
    assert list(tmp_path.iterdir()) == [path]

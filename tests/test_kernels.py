"""The disk cache of compiled loops never stops a call, and never serves old code."""

import errno
from pathlib import Path

import pytest
from numba import config
from numba.core.caching import IndexDataCacheFile

from meshquad.support import kernels

SOURCE = """
from meshquad.support.kernels import kernel

@kernel
def scaled(x):
    return FACTOR * x

@kernel
def shifted(x):
    return scaled(x) + 1
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Load a kernel afresh, as a new process would. Give its value at 10, and whether it came from the disk."""
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    (tmp_path / "loops.py").write_text(SOURCE)

    def run(factor):
        names = {"__name__": __name__, "FACTOR": factor}  # as if it were imported from another file
        exec(compile(SOURCE, str(tmp_path / "loops.py"), "exec"), names)
        return names["shifted"](10), bool(names["shifted"].compiled.stats.cache_hits)

    assert run(2) == (21, False)
    return run


def test_a_change_in_another_file_is_seen(run, monkeypatch):
    assert [run(2), run(3), run(3)] == [(21, True), (31, False), (31, True)]
    assert Path(kernels.__file__).with_name("lanes.py").read_bytes() in kernels._SHARED_SOURCE
    monkeypatch.setattr(kernels, "_SHARED_SOURCE", [b"other lanes"])
    assert run(3) == (31, False)


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", [lambda old: b"", lambda old: old[:-90] + bytes(40) + old[-50:]])
def test_a_damaged_cache_is_mended(run, tmp_path, pattern, damage):
    for file in tmp_path.rglob(pattern):
        file.write_bytes(damage(file.read_bytes()))
    assert [run(2), run(2)] == [(21, False), (21, True)]


def test_a_disk_that_fills_up_after_the_index_leaves_no_old_code_in_use(run, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)
    assert [run(3), run(3)] == [(31, False), (31, False)]

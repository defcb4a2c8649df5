import errno

import pytest

from mfgp_embed.locking import lock_at, take


def test_a_file_system_without_locks_keeps_no_marker_that_could_outlive_its_owner(tmp_path, monkeypatch):
    first, second = lock_at(tmp_path / "lock"), lock_at(tmp_path / "lock")
    assert take(first, 0)
    assert not take(second, 0)
    first.release()

    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    assert take(first, 0)
    assert take(second, 0)

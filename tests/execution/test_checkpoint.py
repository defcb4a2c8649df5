import errno
import os

import pytest
import torch

from mfgp_embed.errors import MfgpWarning, ModelFileError
from mfgp_embed.execution import checkpoint as checkpoint_module
from mfgp_embed.execution.checkpoint import Checkpoint

FIRST = [{"a": torch.tensor(0.1, dtype=torch.float64), "empty": torch.zeros(0, 3)}, {"a": torch.tensor([-torch.inf])}]
SECOND = [{"count": torch.tensor([2**60])}]


@pytest.fixture
def reopen(tmp_path):
    return lambda resume=True, fingerprint="same": Checkpoint(
        tmp_path / "folder" / "fit", fingerprint, resume, torch.device("cpu")
    )


def last(checkpoint, *sizes):
    return [checkpoint.replay("y", size) for size in sizes][-1]


def test_results_come_back_exactly(reopen):
    with (checkpoint := reopen()):
        checkpoint.record("y", FIRST)
        checkpoint.record("L/D", SECOND)
        checkpoint.record("y", SECOND)
    again = reopen()
    found = [again.replay("L/D", 1), again.replay("y", 2), again.replay("y", 1)]
    torch.testing.assert_close(found, [SECOND, FIRST, SECOND], rtol=0, atol=0)
    assert again.replay("y", 1) is None


def test_forgetting_to_resume_loses_nothing_however_often(reopen, tmp_path):
    with (checkpoint := reopen()):
        checkpoint.record("y", FIRST)
    folder = tmp_path / "folder"
    hours = (folder / "fit").read_bytes()
    for progress in (None, SECOND, None):
        with pytest.warns(MfgpWarning, match=r"rename fit\.replaced to fit,"):
            checkpoint = reopen(resume=False)
        assert checkpoint.replay("y", 2) is None
        if progress:
            checkpoint.record("y", progress)
            checkpoint.write()
        assert (folder / "fit.replaced").read_bytes() == hours
    assert sorted(path.name for path in folder.iterdir()) == ["fit", "fit.replaced", "fit.replaced1"]
    with checkpoint:
        pass
    assert [path.name for path in folder.iterdir()] == ["fit"]


def test_a_file_that_is_no_checkpoint_is_not_replaced(reopen, tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / "fit").write_text("mine")
    with pytest.raises(ModelFileError, match="not a checkpoint"):
        reopen(resume=False)


def test_writes_are_spaced_out_but_a_kill_loses_only_the_latest(reopen, monkeypatch):
    now = [0.0]

    def slow_disk(descriptor):
        now[0] += 1

    monkeypatch.setattr(checkpoint_module, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    monkeypatch.setattr(os, "fsync", slow_disk)
    checkpoint = reopen()
    checkpoint.record("y", FIRST)
    assert reopen().replay("y", 2) is None
    now[0] += 50
    checkpoint.record("y", SECOND)
    torch.testing.assert_close(last(reopen(), 2, 1), SECOND)


def test_ctrl_c_writes_what_was_waiting(reopen, monkeypatch):
    monkeypatch.setattr(checkpoint_module, "_WRITING_SHARE", 1e-12)
    checkpoint = reopen()
    checkpoint.record("y", SECOND)
    with pytest.raises(KeyboardInterrupt), checkpoint:
        raise KeyboardInterrupt
    torch.testing.assert_close(reopen().replay("y", 1), SECOND)


def test_a_disk_that_fills_up_warns_and_does_not_end_the_fit(reopen, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(checkpoint_module, "_WRITING_SHARE", 1e12)
    checkpoint = reopen()
    checkpoint.record("y", FIRST)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.warns(MfgpWarning, match="No space left") as caught:
            [checkpoint.record("y", SECOND) for _ in range(3)]
    assert len({str(each.message) for each in caught}) == 1  # which Python shows once
    torch.testing.assert_close(reopen().replay("y", 2), FIRST)
    with checkpoint:
        assert last(reopen(), 2, 1) is None
    torch.testing.assert_close(last(reopen(), 2, 1, 1, 1), SECOND)


def test_foreign_and_damaged_checkpoints_are_refused(reopen, tmp_path):
    with (checkpoint := reopen()):
        checkpoint.record("y", FIRST)
    with pytest.raises(ModelFileError, match="other data, other settings"):
        reopen(fingerprint="other")
    with pytest.raises(ModelFileError, match="from another fit"):
        reopen().replay("y", 3)
    path = tmp_path / "folder" / "fit"
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(ModelFileError, match="truncated"):
        reopen()

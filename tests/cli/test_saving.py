"""Neither a locked file nor a second fit loses a finished fit."""

import errno
import os

import pytest

from mfgp_embed.cli.folder import claimed
from mfgp_embed.cli.saving import reserved, staged

OLD = {"model.safetensors": b"old model", "settings.yaml": b"old", "summary.json": b"old"}
NEW = {"model.safetensors": b"new model", "settings.yaml": b"new", "summary.json": b"new", "subspace_b.csv": b"new"}


def write(folder, files):
    for name, content in files.items():
        (folder / name).write_bytes(content)


def read(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def refuse(*_):
    raise OSError(errno.EPERM, "Operation not permitted")


@pytest.mark.parametrize("name", NEW)
def test_a_locked_file_leaves_both_fits_whole(tmp_path, monkeypatch, name):
    write(tmp_path, OLD)
    replace = os.replace
    monkeypatch.setattr(os, "replace", lambda old, new: refuse() if new == tmp_path / name else replace(old, new))
    with pytest.raises(OSError, match=name) as caught, staged(tmp_path) as stage:
        write(stage, NEW)
    [kept] = [path for path in tmp_path.iterdir() if path.is_dir()]
    assert (read(tmp_path), read(kept)) == (OLD, NEW)
    assert str(kept) in caught.value.__notes__[0]


def test_another_command_does_not_disturb_a_fit_that_is_saving(tmp_path):
    write(tmp_path, OLD)
    with staged(tmp_path) as stage:
        write(stage, NEW)
        with claimed(tmp_path):
            pass
    assert (read(tmp_path), len(list(tmp_path.iterdir()))) == (NEW, len(NEW))


def test_a_second_fit_is_refused_before_it_touches_anything(refused, fit_drag, tmp_path):
    (tmp_path / "checkpoint.safetensors").write_text("hours")
    with reserved(tmp_path, []):
        before = read(tmp_path)
        assert "Another fit is writing" in refused(*fit_drag, "--out", tmp_path)
        assert read(tmp_path) == before
    with reserved(tmp_path, []):
        pass
    assert list(read(tmp_path)) == ["checkpoint.safetensors"]

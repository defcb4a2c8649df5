"""Saving and loading."""

import errno
import json
import os
import pickle

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

from mfgp_embed import MultiFidelityGP, tensor_files
from mfgp_embed.errors import ModelFileError
from mfgp_embed.tensor_files import read_tensors, write_tensors
from tests.surrogate.cases import TOKEN, fit, points, same_draws, table

KIND = "mfgp-embed model"


@pytest.fixture
def path(token, tmp_path):
    token.save(tmp_path / "model")
    return tmp_path / "model"


def rewrite(path, change):
    """Edit a file and give it a checksum that matches."""
    tensors, header = read_tensors(path, KIND, torch.device("cpu"))
    change(tensors, header)
    write_tensors(path, KIND, tensors, header)


@pytest.mark.parametrize("which", ["model", "named"])
def test_a_round_trip_keeps_everything(request, which, tmp_path):
    fitted = request.getfixturevalue(which)
    fitted.save(str(tmp_path / "new folder" / "wing"))
    loaded = MultiFidelityGP.load(tmp_path / "new folder" / "wing")
    assert (loaded.get_params(), loaded.summary()) == (fitted.get_params(), fitted.summary())
    assert same_draws(loaded, fitted)
    np.testing.assert_array_equal(loaded.subspace_, fitted.subspace_)
    for ask in ("predict_interval", "predict_gradient", "sample_y"):
        np.testing.assert_array_equal(getattr(loaded, ask)(points()), getattr(fitted, ask)(points()))


@pytest.mark.parametrize(("counts", "rho"), [((8,), "learn"), ((8, 5), -1.5), ((8, 5), "linear")])
def test_other_models_make_the_round_trip(tmp_path, counts, rho):
    fitted = fit(*table(counts), TOKEN, rho=rho, constant=False)
    fitted.save(tmp_path)
    assert [each.name for each in tmp_path.iterdir()] == ["model.safetensors"]
    loaded = MultiFidelityGP.load(tmp_path)
    np.testing.assert_array_equal(loaded.predict(points(), True), fitted.predict(points(), True))
    assert loaded.to_arviz().posterior.equals(fitted.to_arviz().posterior)


def test_a_loaded_model_does_not_depend_on_its_file(token, path):
    loaded = MultiFidelityGP.load(path)
    path.write_bytes(b"")
    np.testing.assert_array_equal(loaded.predict(points()), token.predict(points()))


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_earlier_model_whole(model, path, monkeypatch, fault):
    def fail(descriptor):
        os.ftruncate(descriptor, 100)
        raise fault

    earlier = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(fault)):
        model.save(path)
    assert path.read_bytes() == earlier
    assert list(path.parent.iterdir()) == [path]


def test_a_file_cut_anywhere_is_refused(path):
    whole = path.read_bytes()
    for length in (0, 5, 8, 200, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(ModelFileError, match="truncated"):
            MultiFidelityGP.load(path)


def test_a_changed_byte_anywhere_is_refused(path):
    whole = path.read_bytes()
    changes = [(place, whole[place] ^ 1) for place in range(0, len(whole), 53)] + [(whole.index(b"F64"), ord("I"))]
    for place, byte in changes:
        path.write_bytes(whole[:place] + bytes([byte]) + whole[place + 1 :])
        with pytest.raises(ModelFileError):
            MultiFidelityGP.load(path)


def test_foreign_files_are_refused_and_never_run(path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(path.with_name("sprung")),)

    for write, message in [
        (lambda: path.write_text("x1,x2,drag\n1,2,3\n"), "not an mfgp-embed model"),
        (lambda: path.write_bytes(pickle.dumps(Trap())), "not an mfgp-embed model"),
        (lambda: torch.save(Trap(), path), "not an mfgp-embed model"),
        (lambda: save_file({"weight": torch.ones(2)}, path), "a safetensors file, but not"),
        (lambda: write_tensors(path, "mfgp-embed checkpoint", {}, {}), "a safetensors file, but not"),
        (lambda: save_file({}, path, {"kind": KIND, "header": "[" * 100_000}), "damaged"),
        (lambda: save_file({}, path, {"kind": KIND, "header": "3"}), "damaged"),
        (path.unlink, "There is no mfgp-embed model"),
    ]:
        write()
        with pytest.raises(ModelFileError, match=message):
            MultiFidelityGP.load(path)
    assert not path.with_name("sprung").exists()


def test_an_oversized_header_is_refused_unparsed(path, monkeypatch):
    monkeypatch.setattr(tensor_files, "MAX_HEADER", 100)
    monkeypatch.setattr(json, "loads", lambda text: pytest.fail("It was parsed."))
    with pytest.raises(ModelFileError, match="more than 100 characters"):
        MultiFidelityGP.load(path)


def test_a_newer_format_is_named_whatever_else_has_changed(path):
    save_file({}, path, {"kind": KIND, "header": '{"format": 4}'})
    with pytest.raises(ModelFileError, match=r"format 4, which is newer .* Upgrade"):
        MultiFidelityGP.load(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda tensors, header: tensors.pop("0/weights"),
        lambda tensors, header: header.pop("fidelity_order"),
        lambda tensors, header: header["outputs"].clear(),
        lambda tensors, header: header["settings"].update(base_kernel="os.system"),
    ],
)
def test_a_file_that_lacks_a_part(path, change):
    rewrite(path, change)
    with pytest.raises(ModelFileError, match="does not hold a whole model"):
        MultiFidelityGP.load(path)


def test_a_file_cannot_choose_where_a_refit_goes(path):
    rewrite(path, lambda tensors, header: header["settings"].update(scheduler="tcp://127.0.0.1:1", device="cuda"))
    loaded = MultiFidelityGP.load(path)
    assert (loaded.scheduler, loaded.device) == (None, "cpu")

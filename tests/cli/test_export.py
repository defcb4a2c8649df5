"""`mfgp-embed export`."""

import numpy as np
import onnxruntime
import pandas as pd
import pytest


def test_the_file_gives_what_predict_writes(cli, fitted, data, tmp_path):
    flags, out = ["--level=0", "--noise"], tmp_path / "model.onnx"
    done = cli("export", fitted[0], "--format", "onnx", "--out", out, *flags)
    assert (done.status, done.err) == (0, "")
    assert all(
        words in done.out for words in ("level 'low'", "contains the training runs", "model.onnx.json", " in upper.")
    )
    assert cli("predict", fitted[0], data / "test.csv", "--out", tmp_path / "new.csv", *flags).status == 0
    table = pd.read_csv(tmp_path / "new.csv")
    found = onnxruntime.InferenceSession(out).run(None, {"x": table.iloc[:, :3].to_numpy()})
    for name, values in zip(("mean", "sd", "lower", "upper"), found, strict=True):
        np.testing.assert_allclose(
            values, table[[f"drag_{name}", f"L/D_{name}"]], rtol=0, atol=1e-6 if name in ("mean", "sd") else 1e-5
        )


def test_mean_only_with_fewer_draws(cli, fitted, tmp_path):
    assert cli("export", fitted[0], "--out", tmp_path / "mean.onnx", "--mean-only", "--draws=3").status == 0
    session = onnxruntime.InferenceSession(tmp_path / "mean.onnx")
    assert [each.name for each in session.get_outputs()] == ["mean"]
    assert session.get_modelmeta().custom_metadata_map["draws"] == "3"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("model.safetensors", "of the fit itself"),
        ("summary.json", "of the fit itself"),
        ("other.safetensors", "a saved model"),
        ("no/model.onnx", "there is no folder"),
        (".", "it is a folder"),
    ],
)
def test_a_bad_target_is_refused(refused, folder, contents, name, message):
    before = contents(folder)
    assert message in refused("export", folder, "--out", folder / name)
    assert contents(folder) == before


def test_another_format_is_refused(cli, fitted, tmp_path):
    done = cli("export", fitted[0], "--format=fmu", "--out", tmp_path / "model.fmu")
    assert (done.status, "onnx" in done.err, list(tmp_path.iterdir())) == (2, True, [])

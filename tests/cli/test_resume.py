"""An interrupted fit is not lost."""

import subprocess
import sys
import time

import pytest
import safetensors.numpy

from mfgp_embed import MultiFidelityGP


def holds_work(checkpoint):
    return checkpoint.exists() and bool(safetensors.numpy.load(checkpoint.read_bytes()))


@pytest.mark.slow
@pytest.mark.usefixtures("no_report", "usual_chains")
def test_a_killed_fit_resumes_to_the_predictions_of_an_unbroken_one(cli, refused, fit_drag, data, tmp_path):
    words = [*fit_drag, "--out"]
    killed, unbroken = tmp_path / "killed", tmp_path / "unbroken"
    checkpoint = killed / "checkpoint.safetensors"
    with subprocess.Popen([sys.executable, "-m", "mfgp_embed", *map(str, words), killed]) as process:
        deadline = time.monotonic() + 300
        while not holds_work(checkpoint) and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.01)
        process.kill()
    assert holds_work(checkpoint)
    assert "--resume" in refused("predict", killed, data / "test.csv", "--out", tmp_path / "out.csv")

    assert cli(*words, killed, "--resume").status == 0
    assert not checkpoint.exists()
    assert "holds no checkpoint" in cli(*words, unbroken, "--resume").err
    for folder in (killed, unbroken):
        assert cli("predict", folder, data / "test.csv", "--out", folder / "out.csv").status == 0
    assert (killed / "out.csv").read_text() == (unbroken / "out.csv").read_text()


def test_ctrl_c_says_how_to_resume(cli, fit_drag, tmp_path, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(MultiFidelityGP, "fit", interrupted)
    done = cli(*fit_drag, "--out", tmp_path)
    assert done.status == 130
    assert done.err.startswith("Interrupted. Run the same command with --resume")

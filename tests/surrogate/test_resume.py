"""A fit that is interrupted loses nothing."""

import numpy as np
import pytest
from gpytorch.kernels import MaternKernel

from mfgp_embed.errors import ModelFileError
from mfgp_embed.execution.checkpoint import Checkpoint
from mfgp_embed.execution.tasks import Task
from mfgp_embed.inference.mcmc import sampling
from tests.surrogate.cases import LINEAR, TOKEN, fit, points, same_draws, table

X, Y, LEVELS = table((10, 6))
FIRST = {"x": X, "y": Y, "levels": LEVELS, "base": TOKEN | LINEAR}


@pytest.mark.parametrize(
    "more", [{"link": "nonlinear"}, {"vectorize": True, "dim": 1, **LINEAR}], ids=["link", "vectorize"]
)
def test_interrupted_at_every_batch_it_ends_with_the_same_draws(tmp_path, monkeypatch, more):
    monkeypatch.setattr(sampling, "STRETCH", 2)
    settings = {"dim": "auto", "max_dim": 2, "chains": 2, "warmup": 4, "draws": 4} | more
    calls, call, record = [], Task.__call__, Checkpoint.record
    monkeypatch.setattr(Task, "__call__", lambda task: calls.append(task.function) or call(task))
    unbroken = fit(X, Y, LEVELS, **settings)
    needed = calls.copy()
    calls.clear()

    def record_and_stop(journal, name, results):
        record(journal, name, results)
        raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "record", record_and_stop)
    resumed, interruptions = None, 0
    while resumed is None:
        try:
            resumed = fit(X, Y, LEVELS, arguments={"checkpoint": tmp_path / "fit", "resume": True}, **settings)
        except KeyboardInterrupt:
            interruptions += 1
            assert interruptions <= len(needed)
    assert interruptions >= 6
    assert calls == needed  # no work was done twice
    assert same_draws(resumed, unbroken)
    assert resumed.summary() == unbroken.summary()
    np.testing.assert_array_equal(resumed.predict(points(), True), unbroken.predict(points(), True))


@pytest.fixture(scope="module")
def content(tmp_path_factory):
    """Of the checkpoint of a finished fit."""
    path = tmp_path_factory.mktemp("first") / "fit"
    fit(**FIRST, arguments={"checkpoint": path})
    return path.read_bytes()


@pytest.mark.parametrize(
    "change",
    [
        {"x": X + 1e-12},
        {"y": Y + 1e-12},
        {"levels": np.roll(LEVELS, 1)},
        {"draws": 3},
        {"random_state": 1},
        {"residual": False},
        {"vectorize": True},
    ],
)
def test_a_checkpoint_from_other_data_or_settings_is_refused_and_kept(tmp_path, content, change):
    path = tmp_path / "fit"
    path.write_bytes(content)
    with pytest.raises(ModelFileError, match="from other data, other settings"):
        fit(**FIRST | change, arguments={"checkpoint": path, "resume": True})
    assert path.read_bytes() == content


def test_a_checkpoint_knows_the_user_s_kernel(tmp_path):
    def run(kernel, **settings):
        return fit(
            X, Y, LEVELS, TOKEN, {"checkpoint": tmp_path / "fit", "resume": True}, base_kernel=kernel, **settings
        )

    assert same_draws(run(MaternKernel(2.5)), run(MaternKernel(2.5), n_jobs=2, progress=False))
    for other in (MaternKernel(1.5), MaternKernel(2.5).requires_grad_(False), "rbf"):
        with pytest.raises(ModelFileError, match="other settings"):
            run(other)


def test_an_unwritable_checkpoint_is_found_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setattr(Task, "__call__", lambda task: pytest.fail("The work began."))
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="file"):
        fit(X, Y, LEVELS, TOKEN, {"checkpoint": tmp_path / "file" / "fit"})

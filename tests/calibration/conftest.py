import inspect

import pytest

from mfgp_embed.calibration import fitting


@pytest.fixture(scope="package", autouse=True)
def _other_particles(request):
    with pytest.MonkeyPatch.context() as patch:
        if (seed := request.config.getoption("--chain-seed")) is not None:
            patch.setitem(inspect.unwrap(fitting.calibrate).__kwdefaults__, "random_state", seed)
        yield


@pytest.fixture
def few_particles(monkeypatch):
    """For tests that judge no interval."""
    monkeypatch.setattr(fitting, "_PARTICLES", 20)

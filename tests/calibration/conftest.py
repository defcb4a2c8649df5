import pytest

from mfgp_embed.calibration import fitting
from mfgp_embed.execution.tasks import Seed


@pytest.fixture(scope="package", autouse=True)
def _other_particles(request):
    with pytest.MonkeyPatch.context() as patch:
        if (salt := request.config.getoption("--chain-seed")) is not None:
            patch.setattr(fitting, "Seed", lambda path: Seed((*path, salt)))
        yield


@pytest.fixture
def few_particles(monkeypatch):
    """For tests that judge no interval."""
    monkeypatch.setattr(fitting, "_PARTICLES", 20)

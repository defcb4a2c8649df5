"""Worker processes, from a place where `multiprocessing` would fail. It costs several imports of torch."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from gpytorch.kernels import MaternKernel

from mfgp_embed import MultiFidelityGP
from tests.surrogate.cases import points, same_draws

# It has no main guard and, as a notebook does, a class of its own and an event loop that is running.
SCRIPT = f"""
import asyncio, os, sys
sys.path.insert(0, {str(Path(__file__).parents[2])!r})
import gpytorch, numpy as np
from mfgp_embed import MultiFidelityGP
from tests.surrogate.cases import TOKEN, fit, points, table

class Own(gpytorch.kernels.MaternKernel):
    def forward(self, *args, **kwargs):
        open(f"pid {{os.getpid()}}", "w").close()
        return super().forward(*args, **kwargs)

async def cell():
    for name, kernel, jobs in ("parallel", Own(), 2), ("serial", gpytorch.kernels.MaternKernel(), 1):
        fit(*table((10, 6)), TOKEN, base_kernel=kernel, embedding=True, dim=1, chains=3, n_jobs=jobs).save(name)

print("started")
np.save("answers.npy", MultiFidelityGP.load("earlier").predict_interval(points()))
asyncio.run(cell())
"""


@pytest.mark.slow
def test_a_script_reloads_a_model_and_fits_its_own_kernel_in_parallel(token, tmp_path):
    token.save(tmp_path / "earlier")
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert (done.returncode, done.stdout, done.stderr) == (0, "started\n", "")
    np.testing.assert_allclose(np.load(tmp_path / "answers.npy"), token.predict_interval(points()), rtol=1e-9)
    assert len(list(tmp_path.glob("pid *"))) >= 2
    parallel, serial = (MultiFidelityGP.load(tmp_path / n, base_kernel=MaternKernel()) for n in ("parallel", "serial"))
    assert same_draws(parallel, serial)
    assert len(serial.fit_.output(0).draws.vectors.unique(dim=0)) == 3

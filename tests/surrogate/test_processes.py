"""Worker processes, from places where `multiprocessing` would fail. Each test pays for several imports of torch."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from gpytorch.kernels import MaternKernel

from mfgp_embed import MultiFidelityGP
from tests.surrogate.cases import TOKEN, fit, points, same_draws, table

pytestmark = pytest.mark.slow

PRELUDE = f"""
import sys
sys.path.insert(0, {str(Path(__file__).parents[2])!r})
import numpy as np
from mfgp_embed import MultiFidelityGP
from tests.surrogate.cases import TOKEN, fit, points, table
"""

SCRIPT = """
print("started")
np.save("answers.npy", MultiFidelityGP.load("earlier").predict_interval(points()))
fit(*table((10, 6)), chains=3, warmup=3, draws=3, n_jobs=2).save("parallel")
"""

# What sets a notebook apart: no main file, classes that exist only in its cells, and an event loop that is running.
CELL = """
import asyncio, os, gpytorch

class Own(gpytorch.kernels.MaternKernel):
    def forward(self, *args, **kwargs):
        open(f"pid {os.getpid()}", "w").close()
        return super().forward(*args, **kwargs)

async def cell():
    fit(*table((10, 6)), TOKEN, base_kernel=Own(), chains=2, n_jobs=2).save("parallel")

asyncio.run(cell())
"""


def python(folder, *arguments, stdin=""):
    done = subprocess.run(
        [sys.executable, *arguments], input=stdin, cwd=folder, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    return done


def test_a_script_without_a_main_guard_reloads_a_model_and_fits_in_parallel(named, tmp_path):
    named.save(tmp_path / "earlier")
    (tmp_path / "script.py").write_text(PRELUDE + SCRIPT)
    done = python(tmp_path, "script.py")
    assert (done.stdout, done.stderr) == ("started\n", "")
    np.testing.assert_allclose(np.load(tmp_path / "answers.npy"), named.predict_interval(points()), rtol=1e-9)
    serial = fit(*table((10, 6)), chains=3, warmup=3, draws=3, n_jobs=1)
    assert same_draws(MultiFidelityGP.load(tmp_path / "parallel"), serial)
    first, second, third = serial.fit_.output(0).draws.vectors
    assert not first.equal(second)
    assert not second.equal(third)


def test_a_notebook_s_own_kernel_reaches_the_workers(tmp_path):
    python(tmp_path, "-", stdin=PRELUDE + CELL)
    assert len(list(tmp_path.glob("pid *"))) >= 2
    serial = fit(*table((10, 6)), TOKEN, base_kernel=MaternKernel(), chains=2)
    assert same_draws(MultiFidelityGP.load(tmp_path / "parallel", base_kernel=MaternKernel()), serial)

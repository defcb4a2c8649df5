"""What this package assumes of its libraries."""

import ast
import inspect
import os
import subprocess
import sys
from pathlib import Path

import gpytorch
import matplotlib
import pytest

import mfgp_embed

# ExactGP accepts only its subclasses. GPyTorch treats the public ones as having one noise variance, or one per run, so
# none of them can be the base of a likelihood with a variance per level. setup.cfg holds GPyTorch below version 2.
GAUSSIAN_BASE = "gpytorch.likelihoods._GaussianLikelihoodBase"


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_other_private_name_is_imported():
    names = {name for path in Path(mfgp_embed.__file__).parent.rglob("*.py") for name in imported_names(path)}
    assert {name for name in names if "._" in name and not name.startswith("mfgp_embed.")} == {GAUSSIAN_BASE}


def test_gpytorch_exports_the_base_of_gaussian_likelihoods_and_requires_it():
    assert "_GaussianLikelihoodBase" in gpytorch.likelihoods.__all__
    assert next(iter(inspect.signature(gpytorch.likelihoods._GaussianLikelihoodBase).parameters)) == "noise_covar"
    gpytorch.models.ExactGP(None, None, mfgp_embed.MultiFidelityGaussianLikelihood(2))
    with pytest.raises(RuntimeError, match="only handle Gaussian likelihoods"):
        gpytorch.models.ExactGP(None, None, gpytorch.likelihoods.LaplaceLikelihood())


def test_arviz_is_imported_where_the_cache_cannot_be_written(tmp_path):
    """A file in place of the folder stops even root. Matplotlib keeps its own cache, which is slow to build."""
    (blocked := tmp_path / "blocked").touch()
    places = {"XDG_CACHE_HOME": str(blocked), "HOME": str(blocked), "MPLCONFIGDIR": matplotlib.get_cachedir()}
    code = "from mfgp_embed.inference.arviz_import import import_arviz; import_arviz().rhat"
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | places, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "refactor" not in done.stderr

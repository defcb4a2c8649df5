"""A wheel has all that the installed package needs."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FIT = """
import sys, mfgp_embed
from mfgp_embed.cli import main
from mfgp_embed.datasets import wing_stand_in
assert mfgp_embed.__file__.startswith(sys.argv[1]), mfgp_embed.__file__
wing_stand_in()[0][::10].iloc[:, -6:].to_csv("runs.csv", index=False)
flags = "--output lift_to_drag --ignore pitching_moment --out model"
flags += " --no-embedding --effort quick --chains 1 --warmup 0 --draws 2 --n-jobs 1"
sys.exit(main(["fit", "runs.csv", *flags.split()]))
"""


@pytest.mark.slow
def test_a_wheel_fits_its_own_table_from_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "mfgp_embed", source / "mfgp_embed", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation"], cwd=source, check=True)
    [wheel] = (source / "dist").glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    files = [path.relative_to(source) for path in (source / "mfgp_embed").rglob("*") if path.is_file()]
    assert [path for path in files if not (site / path).exists()] == []
    subprocess.run(
        [sys.executable, "-c", FIT, site], cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)}, check=True
    )
    assert "lift_to_drag" in (tmp_path / "model/report.html").read_text(encoding="utf-8")

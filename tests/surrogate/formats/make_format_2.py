"""Make the small format 2 models in format_2/, with their answers.

Every later release must open each model and match its answers, so this makes only the files that are missing. When a
new part is added to the model, add a kind that has it and run: python -m tests.surrogate.formats.make_format_2
"""

import json
import warnings
from pathlib import Path

import numpy as np

from mfgp_embed import MultiFidelityGP
from tests.surrogate.formats import make_format_1
from tests.surrogate.formats.make_format_1 import answers, own_kernel

FOLDER = Path(__file__).with_name("format_2")
SHORT = {"dim": 2, "effort": "quick", "chains": 2, "warmup": 12, "draws": 4, "n_jobs": 1}
KINDS = {
    "three_levels_with_a_nugget": {"dim": "auto", "max_dim": 2},
    "shared_projection": {"shared_projection": True},
    "nonlinear_link": {"link": "nonlinear"},
    "logarithms": {"output_transform": "log", "log_inputs": ["x1"]},
    "outlier": {"noise_model": "heavy"},
    "constant_level": {},
    "map": {"method": "map", "dim": "auto", "max_dim": 2},
    "paper": {"method": "paper", "dim": 1, "max_iterations": 2},
    "linear_rho": {"rho": "linear"},
    "fixed_rho": {"rho": [1.5, -0.5]},
    "named_base_kernels": {"base_kernel": ["matern32", "rq", "matern52"]},
    "own_base_kernel": {},
    "no_embedding": {"embedding": False},
}


def table(kind):
    """That of format 1, with what the kind is about."""
    x, y, levels = make_format_1.table(kind)
    if kind == "outlier":
        y[12] += 10
    return x, np.where(levels == 0, 5.0, y) if kind == "constant_level" else y, levels


def make(kind, folder):
    """Write one model and its answers."""
    x, y, levels = table(kind)
    with warnings.catch_warnings(action="ignore"):
        model = MultiFidelityGP(**SHORT | KINDS[kind] | own_kernel(kind)).fit(x, y, levels)
        # The last point lies beyond the knees of the transforms.
        points = np.r_[(x[:3] + x[3:6]) / 2, [[3.0, 10.0, -0.3]]]
        record = {"points": points.tolist(), "summary": model.summary(), "answers": answers(model, points)}
    model.save(folder / f"{kind}.safetensors")
    (folder / f"{kind}.json").write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    for name in KINDS:
        if not (FOLDER / f"{name}.safetensors").exists():
            make(name, FOLDER)

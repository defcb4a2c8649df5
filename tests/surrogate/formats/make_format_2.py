"""How release 0.2.0 made the small format 2 models in format_2/, with their answers.

Every later release must open each model and match its answers. For `cut_level`, that release's search was made to cut
off the cheapest level.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from mfgp_embed import MultiFidelityGP
from tests.surrogate.formats import make_format_1
from tests.surrogate.formats.make_format_1 import answers, own_kernel

FOLDER = Path(__file__).with_name("format_2")
SHORT = {"dim": 2, "effort": "quick", "chains": 2, "warmup": 12, "draws": 4, "n_jobs": 1}
SHORT |= {"main_effects": True, "level_relevance": True}
KINDS = {
    "three_levels_with_a_nugget": {"dim": "auto", "max_dim": 2},
    "shared_projection": {"shared_projection": True},
    "nonlinear_link": {"link": "nonlinear"},
    "logarithms": {"output_transform": "log", "log_inputs": ["x1"]},
    "outlier": {"noise_model": "heavy"},
    "constant_level": {},
    "cut_level": {},
    "map": {"method": "map", "dim": "auto", "max_dim": 2},
    "paper": {"method": "paper", "dim": 1, "max_iterations": 2},
    "linear_rho": {"rho": "linear"},
    "fixed_rho": {"rho": [1.5, -0.5]},
    "named_base_kernels": {"base_kernel": ["matern32", "rq", "matern52"]},
    "own_base_kernel": {},
    "no_embedding": {"embedding": False},
    "every_kind_of_data": {"warmup": 4, "chains": 1},
}


def table(kind):
    """That of format 1, with what the kind is about."""
    x, y, levels = make_format_1.table(kind)
    if kind == "outlier":
        y[12] += 10
    return x, np.where(levels == 0, 5.0, y) if kind == "constant_level" else y, levels


def every_kind_of_data(x, y, levels):
    """Arguments of `fit` with numbered labels, a lacking input, standard errors, gradients and a curve."""
    random, labels = np.random.default_rng(1), np.arange(len(x)) % 3
    outputs = pd.DataFrame({"drag": y + labels, **{f"u@{k}": np.cos(k * x[:, 0]) + y for k in range(4)}})
    gradients = np.full((len(x), 1, 4), np.nan)
    gradients[::4, 0, 0] = ((1 + levels) * 0.9 * np.cos(0.9 * x[:, 0] + 0.12 * (x[:, 1] - 100)))[::4]
    inputs = np.column_stack([x[:, :2], np.where(levels > 0, x[:, 2], np.nan), labels])
    kinds = {"categorical": [3], "y_se": 0.05 * random.random(outputs.shape), "gradients": gradients, "curves": ["u@*"]}
    return {"X": inputs, "y": outputs} | kinds


def make(kind, folder):
    """Write one model and its answers."""
    x, y, levels = table(kind)
    # The last point lies beyond the knees of the transforms.
    arguments, points = {"X": x, "y": y}, np.r_[(x[:3] + x[3:6]) / 2, [[3.0, 10.0, -0.3]]]
    if kind == "every_kind_of_data":
        arguments, points = every_kind_of_data(x, y, levels), np.column_stack([points, np.arange(4)])
    with warnings.catch_warnings(action="ignore"):
        model = MultiFidelityGP(**SHORT | KINDS[kind] | own_kernel(kind)).fit(**arguments, fidelity=levels)
        record = {"points": points.tolist(), "summary": model.summary(), "answers": answers(model, points)}
    model.save(folder / f"{kind}.safetensors")
    (folder / f"{kind}.json").write_text(json.dumps(record) + "\n")

"""Make the small format 1 models in format_1/, with their answers.

Every release must open each model and match its answers, so the files are never made again. They were written by
commit 80e55bc, with this script on its path: python -m tests.surrogate.formats.make_format_1
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from gpytorch.kernels import MaternKernel

from mfgp_embed import MultiFidelityGP

FOLDER = Path(__file__).with_name("format_1")
SHORT = {"dim": 2, "chains": 2, "warmup": 12, "draws": 4, "n_jobs": 1}
KINDS = {
    "three_levels_with_a_nugget": {},
    "several_outputs": {"dim": "auto", "max_dim": 2},
    "shared_projection": {"shared_projection": True},
    "map": {"method": "map", "dim": "auto", "max_dim": 2},
    "restricted": {"method": "map", "objective": "restricted", "dim": 1},
    "paper": {"method": "paper", "dim": 1, "max_iterations": 2},
    "linear_rho": {"rho": "linear"},
    "fixed_rho": {"rho": [1.5, -0.5]},
    "named_base_kernels": {"base_kernel": ["matern32", "rq", "matern52"]},
    "own_base_kernel": {},
    "no_embedding": {"embedding": False},
    "no_extras": {"relevance": False, "residual": False, "constant": False},
    "subspace_guess": {"subspace_guess": [[1.0], [0.1], [0.0]]},
    "dropped_level": {"dim": 1, "warmup": 40},
}


def own_kernel(kind):
    """The argument that both the fit and `load` need, if the kind has a kernel of the user's own."""
    return {"base_kernel": MaternKernel(nu=1.5, ard_num_dims=2)} if kind == "own_base_kernel" else {}


def table(kind):
    """A nested design of three levels; for a dropped level, two that follow different directions."""
    random = np.random.default_rng(0)
    if kind == "dropped_level":
        x, levels = random.uniform(-1.5, 1.5, (130, 6)), np.repeat([0, 1], [100, 30])
        y = np.where(levels, np.sin(x[:, :3].sum(1)), np.sin(x[:, 3:] @ [1, -1, 1]))
        return x, y + 0.01 * random.normal(size=130), levels
    points, counts = random.uniform(-1.5, 1.5, (16, 3)), [16, 10, 7]
    x, levels = np.concatenate([points[:count] for count in counts]), np.repeat([0, 1, 2], counts)
    z = x @ [0.6, 0.8, 0]
    y = (1 + levels) * np.sin(1.5 * z) + 0.3 * levels * x[:, 2] + 5 + 0.02 * random.normal(size=len(x))
    if kind in ("several_outputs", "shared_projection"):
        y = pd.DataFrame({"drag": y, "L/D": np.where(np.arange(len(y)) == 3, np.nan, 30 + z**2 + levels * z)})
    return x * [1, 10, 0.1] + [0, 100, 0], y, levels


def answers(model, x, draws=2):
    """The numbers that a saved model promises."""
    several = isinstance(model.dim_, list)
    found = {f"subspace {k}": each for k, each in enumerate(model.subspace_ if several else [model.subspace_])}
    found["rho"] = np.array(model.rho_)
    for level in range(len(model.levels_)):
        found[f"function at level {level}"] = np.array(model.predict_interval(x, level))
        found[f"new run at level {level}"] = np.array(model.predict_interval(x, level, noise=True))
        found[f"gradient at level {level}"] = model.predict_gradient(x, level=level)
    for name in model.summary()["outputs"]:
        posterior = model.to_arviz(name).posterior
        found |= {f"draws of {part} for {name}": posterior[part].values[:, :draws] for part in posterior.data_vars}
    return {name: values.tolist() for name, values in found.items()}


def main():
    warnings.simplefilter("ignore")
    for kind, settings in KINDS.items():
        x, y, levels = table(kind)
        model = MultiFidelityGP(**SHORT | settings | own_kernel(kind)).fit(x, y, levels)
        model.save(FOLDER / f"{kind}.safetensors")
        points = (x[:3] + x[3:6]) / 2
        record = {"points": points.tolist(), "summary": model.summary(), "answers": answers(model, points)}
        (FOLDER / f"{kind}.json").write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    main()

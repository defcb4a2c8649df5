"""Make format_1.safetensors, a small saved model, and format_1.json, its answers.

Every release must open the one and match the other, so once a release is out these files are never made again.
Run it from the top of a checkout: python -m tests.surrogate.make_format_1
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from mfgp_embed import MultiFidelityGP
from tests.surrogate.cases import fit, points, table

MODEL, ANSWERS = (Path(__file__).with_name(f"format_1.{suffix}") for suffix in ("safetensors", "json"))


def answers(model: MultiFidelityGP, x: np.ndarray) -> dict[str, list]:
    """The numbers that a saved model promises."""
    found = {"subspace": np.array(model.subspace_), "rho": np.array(model.rho_)}
    for level in range(len(model.levels_)):
        found[f"function at level {level}"] = np.array(model.predict_interval(x, level))
        found[f"new run at level {level}"] = np.array(model.predict_interval(x, level, noise=True))
        found[f"gradient at level {level}"] = model.predict_gradient(x, level=level)
    for name in model.output_names_:
        posterior = model.to_arviz(name).posterior
        found |= {f"draws of {part} for {name}": posterior[part].values for part in ("rho", "noise_sd", "projection")}
    return {name: values.tolist() for name, values in found.items()}


def main() -> None:
    x, y, levels = table((20, 10))
    outputs = pd.DataFrame({"drag": y, "L/D": 30 + x[:, 0] * x[:, 2] + levels * x[:, 2]})
    outputs.loc[3, "L/D"] = np.nan
    inputs, labels = pd.DataFrame(x, columns=["span", "chord", "twist"]), np.array(["panel", "rans"])[levels]
    model = fit(inputs, outputs, labels, dim=2, chains=2, warmup=20, draws=8, fidelity_order=["panel", "rans"])
    model.save(MODEL)
    record = {"points": points(4).tolist(), "summary": model.summary(), "answers": answers(model, points(4))}
    ANSWERS.write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    main()

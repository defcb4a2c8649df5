"""Studies of failure probabilities and of reliable designs, beside BoTorch's Gaussian process in the same loop.

    python experiments/failure_studies.py MODULE.py [PROBLEM ...] [--seeds 0 1 2] [--loops study botorch]

The module has two mappings from a problem's name to its study keys, its simulator and the truth. In `PROBABILITIES` the
truth is the probability that the output g is below 0. In `DESIGNS` it is the least objective known, and the module's
`score_design` runs and scores a study. Each result is saved as it comes, and the same command goes on from there.

The peer is `SingleTaskGP` in standard normal space. It has the study's first design, rounds and criterion, and spends
the same budget on top-level runs alone. It does not design. The table gives each estimate, and the ends of its 95%
interval, over the truth. For a design it gives the objective over the least known, and the true risk over the one
allowed.
"""

import argparse
import math
import runpy
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from printing import print_table
from saved_rows import SavedRows

from mfgp_embed.reliability.importance import find_regions, pooled
from mfgp_embed.reliability.subset import subset_simulation
from mfgp_embed.study import design, optimize
from mfgp_embed.uncertain import read_inputs

ESTIMATE = {"estimate": {"g": {"below": 0}}}
ROUND_SHARE, DOUBTS, FOCUS_POINTS = 0.075, (2.0, 0.5), 200  # as in a study
SAMPLES, JOINT_POINTS, FUNCTIONS = 2**14, 2048, 64


class Peer:
    """BoTorch's default Gaussian process of `(n,)` values at `(n, d)` points of standard normal space."""

    def __init__(self, u: np.ndarray, values: list[float], rng: np.random.Generator) -> None:
        self.dimension, self.rng = u.shape[1], rng
        y = torch.tensor(values, dtype=torch.float64)[:, None]
        self.model = SingleTaskGP(torch.tensor(u), y, input_transform=Normalize(self.dimension))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(self.model.likelihood, self.model))
        self.model.requires_grad_(False)

    def moments(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`(m,)` means and standard deviations."""
        each = [self.model.posterior(rows) for rows in torch.tensor(u[:, : self.dimension]).split(512)]
        mean, variance = torch.cat([torch.cat([own.mean, own.variance], 1) for own in each]).numpy().T
        return mean, np.sqrt(variance)

    def drawn(self, u: np.ndarray, doubt: float = 1.0) -> np.ndarray:
        """The output, if the last coordinate of `(m, d + 1)` points is the model's error."""
        mean, sd = self.moments(u)
        return mean + doubt * sd * u[:, -1]

    def near_the_limit(self, doubt: float) -> np.ndarray:
        """Likely points that may lie on either side of it."""
        found = subset_simulation(lambda u: self.drawn(u, doubt), self.dimension + 1, self.rng)
        mean, sd = self.moments(found.u)
        chances = torch.tensor(np.log(found.weights) - (mean / doubt / sd) ** 2 / 2).softmax(0).numpy()
        return self.rng.choice(found.u[:, :-1], FOCUS_POINTS, p=chances)

    def next_runs(self, count: int) -> np.ndarray:
        """Those of such points that in turn remove the most variance from them all."""
        u, chosen = np.vstack([self.near_the_limit(doubt) for doubt in DOUBTS]), []
        weights = self.moments(u)[1] ** -2
        covariance = self.model.posterior(torch.tensor(u)).distribution.covariance_matrix.numpy()
        noise = float(self.model.likelihood.noise * self.model.outcome_transform.stdvs**2)
        for _ in range(count):
            variance = covariance.diagonal() + noise
            chosen.append(best := np.argmax(covariance**2 @ weights / variance))
            covariance = covariance - np.outer(covariance[best], covariance[best]) / variance[best]
        return u[chosen]

    def probability(self) -> np.ndarray:
        """Its median and 95% interval over functions from the posterior, with the error of importance sampling."""
        expected = find_regions(lambda u: self.moments(u)[0], self.dimension, self.rng)
        joint = find_regions(self.drawn, self.dimension + 1, self.rng)
        possible = joint._replace(means=joint.means[:, :-1], sds=joint.sds[:, :-1])
        u, weights = pooled([expected, possible]).sample(SAMPLES, self.rng)
        parts = self.rng.permutation(SAMPLES).reshape(-1, JOINT_POINTS)
        functions = (self.model.posterior(torch.tensor(u[rows])).sample(torch.Size([FUNCTIONS])) for rows in parts)
        chances = [(own[..., 0].numpy() < 0) @ weights[rows] for own, rows in zip(functions, parts, strict=True)]
        return np.quantile(len(parts) * np.concatenate(chances), [0.5, 0.025, 0.975])


def by_botorch(keys: dict[str, Any], simulate: Callable[[dict], dict], seed: int) -> np.ndarray:
    """The peer's estimate, and the ends of its interval."""
    label, cost = list(keys.get("levels", {0: 1}).items())[-1]
    inputs, runs, rng = read_inputs(keys["inputs"]), keys["budget"] // cost, np.random.default_rng(seed)
    first, grid = design(keys | ESTIMATE | {"levels": {label: cost}, "seed": seed}), np.linspace(-8, 8, 4001)
    scores = [np.interp(first[name], own.from_normal(grid), grid) for name, own in inputs.marginals.items()]
    u, values = np.linalg.solve(inputs.root, scores).T, []
    torch.manual_seed(seed)
    while True:
        values += [
            simulate(run | {"fidelity": label})["g"] for run in inputs.from_normal(u[len(values) :]).to_dict("records")
        ]
        peer = Peer(u, values, rng)
        if len(u) >= runs:
            return peer.probability()
        u = np.vstack([u, peer.next_runs(min(math.ceil(ROUND_SHARE * runs), runs - len(u)))])


def score(module: dict[str, Any], name: str, loop: str, seed: int, effort: str, out: Path) -> dict[str, float]:
    """A row of the table."""
    keys, simulate, truth = (module["PROBABILITIES"] | module["DESIGNS"])[name]
    keys = keys | {"model": {"effort": effort, "n_jobs": 1, "progress": False}}
    if name in module["DESIGNS"]:
        return module["score_design"](keys, simulate, truth, seed)
    if loop == "botorch":
        found = by_botorch(keys, simulate, seed)
    else:
        folder = str(out / f"{name}-{effort}-{seed}")
        study = optimize(keys | ESTIMATE | {"seed": seed, "out": folder}, simulate, progress=False)
        found = study.estimate().loc[("g", "below"), ["estimate", "lower", "upper"]]
    return dict(zip(("ratio", "lower", "upper"), found / truth, strict=True))


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("module", type=Path, help="the file of the problems")
    parser.add_argument("problems", nargs="*", help="by default all of them")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="(%(default)s)")
    parser.add_argument("--loops", nargs="*", choices=["study", "botorch"], default=["study", "botorch"], help="to run")
    parser.add_argument("--effort", choices=["standard", "quick", "thorough"], default="standard", help="of our fits")
    parser.add_argument("--out", type=Path, default=Path("results/failure_studies"), help="(%(default)s)")
    given = parser.parse_args()
    sys.path.append(str(given.module.parent))  # for the modules that it imports
    module = runpy.run_path(str(given.module))
    known = [*module["PROBABILITIES"], *module["DESIGNS"]]
    if unknown := set(given.problems) - set(known):
        parser.error(f"unknown problem {min(unknown)!r}")
    saved = SavedRows(given.out / "scores.csv", ["problem", "loop", "seed"], ["ratio", "lower", "upper", "risk"])
    for seed in given.seeds:
        for name in given.problems or known:
            for loop in set(given.loops) - ({"botorch"} if name in module["DESIGNS"] else set()):
                if (key := (name, f"study-{given.effort}" if loop == "study" else loop, str(seed))) not in saved:
                    with warnings.catch_warnings(action="ignore"):  # Both loops warn of fits that stop short.
                        row = score(module, name, loop, seed, given.effort, given.out)
                    saved.add(key, {column: row.get(column, math.nan) for column in saved.columns[3:]})
    print_table(saved.table().sort_values(saved.keys))


if __name__ == "__main__":
    main()

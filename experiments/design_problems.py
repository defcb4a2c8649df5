"""The problems on which `next_runs.py` compares optimisation loops. Every objective is maximised."""

import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from botorch.utils.multi_objective.box_decompositions.dominated import DominatedPartitioning

from mfgp_embed.datasets import wing_stand_in

COSTS = (1, 10)
"""Of a run at the levels 0 and 1. In BoTorch's test functions, these are the two ends of the fidelity parameter."""


class Problem(NamedTuple):
    """A design problem with two levels.

    :param simulate: from `(D,)` inputs and a level to the outputs by name.
    :param bands: the lower and upper limit of each constrained output.
    :param reference: the reference point of the hypervolume, if there are several objectives.
    :param budget: the usual one, which includes the first design.
    """

    bounds: dict[str, list[float]]
    simulate: Callable[[np.ndarray, int], dict[str, float]]
    objectives: list[str]
    bands: dict[str, list[float]]
    reference: list[float] | None = None
    costs: tuple[int, int] = COSTS
    budget: int = 400

    @property
    def outputs(self) -> list[str]:
        """The objectives, and then the constrained outputs."""
        return [*self.objectives, *self.bands]

    def study(self, budget: int, seed: int) -> dict[str, Any]:
        """The keys of a study file, which states a reference point as limits on the objectives."""
        floors = {name: [least, None] for name, least in zip(self.objectives, self.reference or [], strict=False)}
        goal = {"objectives": dict.fromkeys(self.objectives, "maximize"), "constraints": self.bands | floors}
        return {"inputs": self.bounds, "levels": dict(enumerate(self.costs)), "budget": budget, "seed": seed} | goal

    def run(self, design: Any) -> dict[str, float]:
        """The outputs at a row that has the inputs and `fidelity` by name."""
        return self.simulate(np.array([design[name] for name in self.bounds], float), int(design["fidelity"]))

    def cost(self, runs: pd.DataFrame) -> np.ndarray:
        """`(n,)` what each run costs."""
        return np.take(self.costs, runs["fidelity"].astype(int))

    def progress(self, runs: pd.DataFrame, budget: int) -> np.ndarray:
        """`(budget + 1,)` what the feasible top-level runs have achieved at each cost from 0.

        That is their best value, which is minus infinity while there is none, or the hypervolume of their front.
        """
        spent, counts = self.cost(runs).cumsum(), runs["fidelity"] == 1
        for name, band in self.bands.items():
            counts &= runs[name].between(*band)
        values = runs[self.objectives].to_numpy()
        rows = np.flatnonzero(counts & np.isfinite(values).all(1))
        achieved = np.full(budget + 1, -np.inf if self.reference is None else 0.0)
        for row in rows:
            so_far = torch.tensor(values[rows[rows <= row]])
            if self.reference is not None:
                so_far = DominatedPartitioning(so_far.new_tensor(self.reference), so_far).compute_hypervolume()
            achieved[spent[row] :] = float(so_far.max())
        return achieved


def moment_band() -> dict[str, list[float]]:
    """The middle fifth of the pitching moments of the wing's shipped top-level runs."""
    runs = pd.concat(wing_stand_in())
    return {"pitching_moment": runs.loc[runs["fidelity"] == 1, "pitching_moment"].quantile([0.4, 0.6]).tolist()}


def wing() -> Problem:
    """Lift over drag of the 85-input wing, with its pitching moment in that band. It needs the `wing` extra."""
    from wing_stand_in import BOUNDS, INPUTS, simulate

    return Problem(dict(zip(INPUTS, BOUNDS.tolist(), strict=True)), simulate, ["lift_to_drag"], moment_band())


def hartmann() -> Problem:
    """`AugmentedHartmann` in every fifth of 30 inputs. The other 24 are idle."""
    from botorch.test_functions.multi_fidelity import AugmentedHartmann

    function = AugmentedHartmann(negate=True)

    def simulate(x: np.ndarray, level: int) -> dict[str, float]:
        return {"y": float(function(torch.tensor([*x[::5], level])))}

    return Problem({f"x{k}": [0.0, 1.0] for k in range(30)}, simulate, ["y"], {})


def branin_currin() -> Problem:
    """`MOMFBraninCurrin`, with its own reference point."""
    from botorch.test_functions.multi_objective_multi_fidelity import MOMFBraninCurrin

    function, names = MOMFBraninCurrin(negate=True), ["branin", "currin"]

    def simulate(x: np.ndarray, level: int) -> dict[str, float]:
        return dict(zip(names, function(torch.tensor([*x, level])).tolist(), strict=True))

    return Problem({"x0": [0.0, 1.0], "x1": [0.0, 1.0]}, simulate, names, {}, function.ref_point.tolist())


def bracket(path: Path) -> Problem:
    """A cantilever bracket's least mass, as its negative, with limits on stress and frequency. The optimum is 180.3 g.

    :param path: a module with `BOUNDS`, `NOMINAL` and `simulate(inputs, mesh)`. Only heights and thicknesses are free.
    """
    module, names = runpy.run_path(str(path)), [f"{kind}{station}" for kind in "ht" for station in range(1, 7)]

    def simulate(x: np.ndarray, level: int) -> dict[str, float]:
        found = module["simulate"](module["NOMINAL"] | dict(zip(names, x, strict=True)), ["coarse", "fine"][level])
        return {"minus_mass": -found["mass"], "stress": found["stress"], "freq": found["freq"]}

    bounds, bands = (
        {name: list(module["BOUNDS"][name]) for name in names},
        {"stress": [-np.inf, 280], "freq": [360, np.inf]},
    )
    return Problem(bounds, simulate, ["minus_mass"], bands, costs=(1, 8), budget=116)


PROBLEMS = {each.__name__: each for each in (branin_currin, hartmann, wing)}

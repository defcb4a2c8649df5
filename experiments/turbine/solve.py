# SPDX-License-Identifier: GPL-3.0-or-later
"""Solve the steady 3-D RANS equations in a turbine stage whose rotor blade has 85 shape parameters.

This script imports turbigen and ember, which are under the GNU General Public License, version 3 or later, and is
itself under that licence, without any warranty. It is no part of the mfgp-embed package, which only starts it as a
separate program. `make turbine-solver` builds the environment that it needs.

It is the simulator of a study: it reads `inputs.json` in the working directory and writes `outputs.json` there.
A parameter that `inputs.json` lacks has its baseline value.

To save steps, a coarse run starts from the baseline's coarse flow. A fine run starts from the baseline's fine flow plus
the change that the design makes to the coarse flow. Those flows are computed on first use and kept in `flows/`.
"""

import argparse
import hashlib
import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from ember.grid import Grid
from turbigen import cli, mixout, restart
from turbigen.camber import CamberDesign
from turbigen.config import Config

ROTOR_SECTIONS = 7
ANGLES = {"dchi_LE": 0.0, "dchi_TE": 0.0}
CAMBER = {"aft_loading": 0.0, "camber2": 0.0, "camber3": 0.0, "camber4": 0.0}
THICKNESS = {"R_LE": 0.04, "t_max": 0.12, "m_tmax": 0.35, "kappa_max": 0.0, "t_TE": 0.03, "tanwedge": 0.18}
RESOLUTION = {"coarse": 0.25, "fine": 0.35}
# The steps of each march, and how many of its last steps are averaged. From a cold start the fine flow is left
# oscillating about its steady state, and a second march from its average settles.
WARM_STEPS, WARM_AVERAGE = {"coarse": 350, "fine": 200}, 50
COLD_STEPS, COLD_AVERAGE = {"coarse": [700], "fine": [800, 250]}, 100
SOFT_STEPS = 50
FLOWS = Path(__file__).resolve().parent / "flows"

Shape = dict[str, float]


class Diverged(RuntimeError):
    """The march has blown up."""


class SineCamber(CamberDesign):
    """A quadratic distribution of the camber line's slope, plus three sine modes that vanish at both edges."""

    type: ClassVar[str] = "sine"

    aft_loading: float = 0.0
    camber2: float = 0.0
    camber3: float = 0.0
    camber4: float = 0.0

    def chi_hat(self, m: Any) -> np.ndarray:
        m = np.asarray(m, dtype=float)
        modes = {2: self.camber2, 3: self.camber3, 4: self.camber4}
        return m + self.aft_loading * m * (m - 1) + sum(size * np.sin(k * np.pi * m) for k, size in modes.items())


def sections(count: int, shape: Shape) -> list[dict[str, Any]]:
    """Return evenly spaced sections from hub to casing. `t_max_1` in `shape` is `t_max` at the hub, and so on."""

    def pick(baseline: Shape, number: int) -> Shape:
        return {name: shape.get(f"{name}_{number}", value) for name, value in baseline.items()}

    return [
        {
            "spf": (number - 1) / (count - 1),
            **pick(ANGLES, number),
            "camber": {"type": "sine", **pick(CAMBER, number)},
            "thickness": {"type": "taylor", **pick(THICKNESS, number)},
        }
        for number in range(1, count + 1)
    ]


def stage(shape: Shape, mesh: str) -> Config:
    """Return turbigen's description of the stage. The answers depend on the solver's settings as well as the shape."""
    return Config.from_dict(
        {
            "fluid": {"type": "perfect", "cp": 1005.0, "gamma": 1.4, "mu": 1.8e-5},
            "mean_line": {
                "type": "axial_turbine",
                "psi": 1.6,
                "phi2": 0.8,
                "Ma2": 0.6,
                "fac_Ma3_rel": 1.0,
                "mdot": 10.0,
                "Ys": [0.02, 0.05],
                "r_rms": 0.3,
            },
            "annulus": {"type": "aspect_ratio", "AR_row": [1.5, 1.5], "AR_gap": [1.5, 3.0, 1.5]},
            "blades": [
                {"count": {"type": "Nb", "Nb": 63}, "sections": sections(3, {})},
                {
                    "count": {"type": "Nb", "Nb": 57},
                    "sections": sections(ROTOR_SECTIONS, shape),
                    "m_stack": shape.get("m_stack", 0.5),
                },
            ],
            "mesh": {
                "type": "h",
                "yplus": 30.0,
                "nk_min": 9,
                "dm_TE": 0.05,
                "AR_cusp": 0.0,
                "ni_cusp": 0,
                "resolution_factor": RESOLUTION[mesh],
            },
            "solver": {
                "type": "ember",
                "n_step": WARM_STEPS[mesh],
                "n_step_avg": WARM_AVERAGE,
                "n_stage": 4,
                "cfl": 5.0,
                "sf_resid": 1.0,
                "dampin": 25.0,
                "n_levels": 2,
                "fac_mgrid": 0.2,
                "rf_mix": 0.1,
                "rf_exchange": 0.05,
                "rf_inlet": 0.2,
                "rf_outlet": 0.2,
            },
        }
    )


class Case:
    """A design on a mesh, with a flow that begins as turbigen's one-dimensional guess."""

    def __init__(self, shape: Shape, mesh: str) -> None:
        config, self.machine, self.grid = cli.prepare(stage(shape, mesh))
        self.solver = config.solver

    def take(self, grid: Grid) -> list[np.ndarray]:
        """Start from another grid's flow, with the blades' edges matched. Return each row's `restart.STATE`."""
        self.grid.interp_from_grid(grid)
        return [np.array([getattr(block, name) for name in restart.STATE]) for block in self.grid]

    def march(self, solver: Any) -> None:
        if solver.solve(self.grid).diverged:
            raise Diverged("The flow solver has diverged.")

    def performance(self) -> dict[str, float]:
        """Return the total-to-total efficiency and the degree of reaction, from mixed-out states."""
        line = mixout.mean_line(self.grid, self.machine)
        h = line.flat.h
        return {"efficiency": float(line.eta_tt), "reaction": float((h[2] - h[3]) / (h[0] - h[3]))}


def solve_cold(shape: Shape, mesh: str) -> Case:
    """Solve from the one-dimensional guess, which takes some heavily damped steps to survive."""
    case = Case(shape, mesh)
    case.march(replace(case.solver, n_step=SOFT_STEPS, n_step_avg=1).soft())
    for number, steps in enumerate(COLD_STEPS[mesh]):
        if number:
            solved, case = case.grid, Case(shape, mesh)
            case.take(solved)
        case.march(replace(case.solver, n_step=steps, n_step_avg=COLD_AVERAGE))
    return case


def solve_warm(shape: Shape, mesh: str) -> Case:
    """Solve from the baseline's flow, corrected on the fine mesh by what the design does to the coarse flow."""
    case = Case(shape, mesh)
    start = case.take(kept_flow({}, mesh))
    if mesh == "fine":
        own, baseline = case.take(kept_flow(shape, "coarse")), case.take(kept_flow({}, "coarse"))
        for row, change in zip(start, map(np.subtract, own, baseline), strict=True):
            change[restart.STATE.index("mu_turb")] = 0  # the sum could be negative
            row += change
        case.grid.interp_from_arrays(start)
    try:
        case.march(case.solver)
    except Diverged:
        print("The warm start has diverged, so the run starts cold.")
        return solve_cold(shape, mesh)
    return case


def flow_path(shape: Shape, mesh: str) -> Path:
    """The name depends on the whole description of the stage, so that a changed setting finds no stale flow."""
    text = json.dumps(stage(shape, mesh).to_dict(), sort_keys=True, default=float)
    return FLOWS / f"{'design' if shape else 'baseline'}-{mesh}-{hashlib.sha256(text.encode()).hexdigest()[:16]}.emb"


def keep_flow(shape: Shape, mesh: str, grid: Grid) -> None:
    """Write in one step, since another run may be reading."""
    FLOWS.mkdir(exist_ok=True)
    partial = FLOWS / f"partial-{os.getpid()}.emb"
    grid.write_emb(partial)
    partial.replace(flow_path(shape, mesh))


def kept_flow(shape: Shape, mesh: str) -> Grid:
    path = flow_path(shape, mesh)
    if not path.exists():
        keep_flow(shape, mesh, (solve_warm if shape else solve_cold)(shape, mesh).grid)
    return Grid.read_emb(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cold", action="store_true", help="do the long run from a one-dimensional guess")
    parser.add_argument("--baseline", action="store_true", help="print the baseline's outputs on both meshes instead")
    flags = parser.parse_args()
    if flags.baseline:
        for mesh in RESOLUTION:
            case = Case({}, mesh)
            case.take(kept_flow({}, mesh))
            print(mesh, case.performance())
        return
    shape = json.loads(Path("inputs.json").read_text(encoding="utf-8"))
    if (mesh := shape.pop("fidelity", None)) not in RESOLUTION:
        parser.error(f"the fidelity in inputs.json must be coarse or fine, not {mesh!r}")
    known = [f"{name}_{number + 1}" for name in ANGLES | CAMBER | THICKNESS for number in range(ROTOR_SECTIONS)]
    if unknown := shape.keys() - {*known, "m_stack"}:
        parser.error(f"inputs.json has unknown parameters: {', '.join(sorted(unknown))}")
    case = (solve_cold if flags.cold else solve_warm)(shape, mesh)
    if shape and mesh == "coarse" and not flags.cold:
        keep_flow(shape, mesh, case.grid)
    Path("outputs.json").write_text(json.dumps(case.performance()) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()

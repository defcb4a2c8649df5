"""Make the 85-input wing stand-in: an open table with the shape of the paper's private turbine data.

A wing of 7 sections with 12 parameters each, and its angle of attack, is solved by AeroSandbox's lifting line at two
fidelities. It needs the `wing` extra. The table that the package ships is made by

    python experiments/wing_stand_in.py --out mfgp_embed/datasets --prefix wing_stand_in_
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from rich.progress import track
from scipy.stats import qmc

from mfgp_embed.errors import import_extra

asb = import_extra("aerosandbox", "wing")

SPEED = 25.0  # m/s
STATIONS = 3.0 * np.sin(np.linspace(0, np.pi / 2.4, 7))  # m from the root; closer at the tip, where lift falls off
CHORDS = np.interp(STATIONS, STATIONS[[0, -1]], [0.70, 0.40])  # m, of the baseline wing
MOMENT_REFERENCE = (0.0, 0.0, 0.0)  # the baseline's quarter-chord line is the y axis
DIGITS = 6  # kept in the table. Inputs are rounded before they are solved, so that a row can be run again.


class Solver(NamedTuple):
    """One fidelity: the strips between two sections, and the size of NeuralFoil's section model."""

    strips: int
    section_model: str


SOLVERS = (Solver(1, "xxsmall"), Solver(4, "xlarge"))


class Section(NamedTuple):
    """The parameters of one section. `pct` is per cent of its chord."""

    chord_m: float
    twist_deg: float
    aft_offset_m: float
    height_m: float
    nose_radius_pct: float
    fore_thickness_pct: float  # at 30% of the chord
    aft_thickness_pct: float  # at 65% of the chord
    wedge_angle_deg: float
    trailing_edge_pct: float
    inlet_angle_deg: float  # of the camber line, at the nose
    camber_pct: float  # at half chord
    exit_angle_deg: float  # of the camber line, at the trailing edge


def _section_bounds(chord: float) -> np.ndarray:
    lower = Section(0.85 * chord, -2.0, -0.02, -0.02, 0.8, 10.0, 6.5, 8.0, 0.1, 4.0, 1.5, 3.0)
    upper = Section(1.15 * chord, 2.0, 0.02, 0.02, 2.0, 14.0, 9.5, 16.0, 0.5, 12.0, 4.0, 11.0)
    return np.column_stack([lower, upper])


INPUTS = (*(f"s{i + 1}_{name}" for i in range(len(STATIONS)) for name in Section._fields), "angle_of_attack_deg")
BOUNDS = np.vstack([*map(_section_bounds, CHORDS), [1.0, 4.0]]).round(DIGITS)  # (85, 2): lower, upper
OUTPUTS = ("lift_to_drag", "pitching_moment")


def _airfoil(section: Section) -> Any:
    """Lay a thickness distribution on a camber line, each a polynomial that meets the section's parameters."""
    x = (1 - np.cos(np.linspace(0, np.pi, 60))) / 2
    # Half the thickness is sqrt(x) (1 - x) S(x), with S(0) = sqrt(2 nose radius) and S(1) = tan(wedge / 2).
    knots = np.array([0.30, 0.65])
    inner = np.array([section.fore_thickness_pct, section.aft_thickness_pct]) / 200 / (np.sqrt(knots) * (1 - knots))
    shape = [np.sqrt(section.nose_radius_pct / 50), *inner, np.tan(np.radians(section.wedge_angle_deg / 2))]
    half = np.sqrt(x) * (1 - x) * np.polyval(np.polyfit([0, *knots, 1], shape, 3), x)
    half += x * section.trailing_edge_pct / 200
    # The camber line is x (1 - x) C(x), so that C(0) and C(1) are its slopes at the ends.
    inlet, outlet = np.tan(np.radians([section.inlet_angle_deg, section.exit_angle_deg]))
    camber = x * (1 - x) * np.polyval(np.polyfit([0, 0.5, 1], [inlet, section.camber_pct / 25, outlet], 2), x)
    outline = np.vstack([np.column_stack([x, camber + half])[::-1], np.column_stack([x, camber - half])[1:]])
    return asb.Airfoil("section", coordinates=outline).to_kulfan_airfoil(normalize_coordinates=False)


def _wing(sections: list[Section]) -> Any:
    cross_sections = [
        asb.WingXSec(
            xyz_le=[section.aft_offset_m - section.chord_m / 4, station, section.height_m],
            chord=section.chord_m,
            twist=section.twist_deg,
            airfoil=_airfoil(section),
        )
        for section, station in zip(sections, STATIONS, strict=True)
    ]
    return asb.Wing(xsecs=cross_sections, symmetric=True)


def simulate(x: ArrayLike, level: int) -> dict[str, float]:
    """Solve one wing, and return each of `OUTPUTS` by name. The pitching moment is a coefficient.

    :param x: `(85,)`, in the order of `INPUTS` and within `BOUNDS`.
    :param level: 0 for the cheap solver, 1 for the expensive one.
    """
    x = np.asarray(x, dtype=float)
    if x.shape != (len(INPUTS),):
        raise ValueError(f"A wing has {len(INPUTS)} inputs, but x has shape {x.shape}.")
    solver = SOLVERS[level]
    wing = _wing([Section(*row) for row in x[:-1].reshape(len(STATIONS), -1)])
    result = asb.LiftingLine(
        asb.Airplane(wings=[wing], xyz_ref=MOMENT_REFERENCE),
        asb.OperatingPoint(velocity=SPEED, alpha=x[-1]),
        model_size=solver.section_model,
        spanwise_resolution=solver.strips,
        spanwise_spacing_function=np.linspace,
    ).run()
    return dict(zip(OUTPUTS, (float(result["CL"] / result["CD"]), float(result["Cm"])), strict=True))


def run_design(runs: int, level: int, rng: np.random.Generator) -> pd.DataFrame:
    """Solve a Latin hypercube of `runs` wings at one level."""
    design = qmc.scale(qmc.LatinHypercube(len(INPUTS), rng=rng).random(runs), *BOUNDS.T).round(DIGITS)
    outputs = pd.DataFrame([simulate(x, level) for x in track(design, f"Level {level}")]).round(DIGITS)
    return pd.DataFrame(design, columns=INPUTS).assign(fidelity=level).join(outputs)


def main() -> None:
    """Write the training and test tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, required=True, help="folder for train.csv and test.csv")
    parser.add_argument("--prefix", default="", help="put before both file names")
    parser.add_argument("--cheap", type=int, default=160, help="cheap training runs (%(default)s)")
    parser.add_argument("--expensive", type=int, default=75, help="expensive training runs (%(default)s)")
    parser.add_argument("--test", type=int, default=45, help="expensive test runs (%(default)s)")
    parser.add_argument("--extra-cheap", type=int, default=0, help="more cheap runs, leaving the others as they are")
    parser.add_argument("--seed", type=int, default=0, help="seed of the designs (%(default)s)")
    flags = parser.parse_args()
    if min(flags.cheap, flags.expensive, flags.test) < 1 or flags.extra_cheap < 0:
        parser.error("the numbers of runs must be positive")
    flags.out.mkdir(parents=True, exist_ok=True)

    cheap, expensive, test, extra = np.random.default_rng(flags.seed).spawn(4)
    train = [run_design(flags.cheap, 0, cheap), run_design(flags.expensive, 1, expensive)]
    if flags.extra_cheap:
        train.append(run_design(flags.extra_cheap, 0, extra))
    pd.concat(train).to_csv(flags.out / f"{flags.prefix}train.csv", index=False)
    run_design(flags.test, 1, test).to_csv(flags.out / f"{flags.prefix}test.csv", index=False)


if __name__ == "__main__":
    main()

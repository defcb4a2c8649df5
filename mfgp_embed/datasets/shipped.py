"""The shipped tables, each with the shape of the paper's 85-input case."""

from importlib.resources import files

import pandas as pd


def turbine() -> tuple[pd.DataFrame, pd.DataFrame]:
    """An open analogue of the paper's private data: a turbine stage solved by 3-D RANS on two meshes.

    The columns are 85 inputs (7 rotor sections of 12 parameters, and the stacking position), `fidelity` (`coarse` or
    `fine`) and two outputs, `efficiency` and `reaction`. Every fine design, test runs included, also has a coarse run.
    `experiments/turbine` makes the table.

    :return: the training runs, 160 coarse and 75 fine, and 45 fine test runs.
    """
    return _read("turbine_train.csv"), _read("turbine_test.csv")


def wing_stand_in() -> tuple[pd.DataFrame, pd.DataFrame]:
    """An open stand-in, of the same shape, for the paper's private turbine data: a wing solved by lifting line.

    The columns are 85 inputs (7 sections of 12 parameters, and the angle of attack), `fidelity` (0 is cheap, 1 is
    expensive) and two outputs, `lift_to_drag` and `pitching_moment`. `experiments/wing_stand_in.py` makes the table.

    :return: the training runs, 160 cheap and 75 expensive, and 45 expensive test runs.
    """
    return _read("wing_stand_in_train.csv"), _read("wing_stand_in_test.csv")


def _read(name: str) -> pd.DataFrame:
    with files("mfgp_embed.datasets").joinpath(name).open("rb") as file:
        return pd.read_csv(file)

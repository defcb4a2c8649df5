"""Which runs share a design, and folds of the top level's runs that keep those together."""

import numpy as np
import torch
from torch import Tensor

from mfgp_embed.errors import SettingsError
from mfgp_embed.model.terms.nugget import same_design

_FEWEST_TO_SPLIT = 3


def twins(points: Tensor, runs: Tensor, levels: Tensor, has: Tensor) -> Tensor:
    """`(m, n)` whether a run is at a point's design, in the standardised inputs that its level and the top one have."""
    same = points.new_zeros(len(points), len(runs), dtype=torch.bool)
    for level, own in enumerate(has * has[-1]):
        same[:, levels == level] = same_design(points * own, runs[levels == level] * own)
    return same


def assign_folds(x: np.ndarray, lacking: np.ndarray, top: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """Each run's fold, or -1 if no top-level run shares its inputs. Shuffling the rows does not change the folds.

    :param x: `(n, D)` inputs.
    :param lacking: `(D,)` those that some level lacks. They are left out, so that a run finds its twins there.
    :param top: `(n,)` whether a run is at the top level and can be held out.
    """
    point = np.unique(x if lacking.all() else x[:, ~lacking], axis=0, return_inverse=True)[1].ravel()
    points = np.unique(point[top])
    if folds > len(points):
        remedy = f"Use {len(points)} folds or fewer" if len(points) >= _FEWEST_TO_SPLIT else "Add runs"
        raise SettingsError(f"{folds} folds are too many for {len(points)} distinct top-level runs. {remedy}.")
    fold_of_point = np.full_like(point, -1)
    fold_of_point[points] = np.random.default_rng(seed).permutation(len(points)) % folds
    return fold_of_point[point]

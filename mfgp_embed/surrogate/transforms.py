"""Choosing the transforms of the inputs and of each output, from the settings and the runs."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from mfgp_embed.gp.blocks import split_into_blocks
from mfgp_embed.gp.likelihood import Likelihood
from mfgp_embed.gp.runs import Runs
from mfgp_embed.model.model import Model
from mfgp_embed.model.power import PowerTransform
from mfgp_embed.model.transform import Transform
from mfgp_embed.settings import ModelSettings
from mfgp_embed.surrogate.scaling import FEWEST_RUNS, OutputScaling, plateau_levels
from mfgp_embed.surrogate.training_data import TrainingData

# An input with fewer distinct values looks the same under every increasing transform.
_FEWEST_VALUES = 3
# A fit whose mean leave-one-out error is this share of the spread is not trusted above its runs at all.
_ROUGH = 0.2


def input_transform(data: TrainingData, settings: ModelSettings) -> Transform:
    """One for all outputs."""
    scaling, learn = data.input_scaling, settings.resolved("input_transform") == "auto" and len(data.x) >= FEWEST_RUNS
    affine, columns = Transform(scaling.centre, scaling.gain), data.known_values()
    fixed = data.x.new_tensor([math.nan if learn and len(each.unique()) >= _FEWEST_VALUES else 1.0 for each in columns])
    fixed[[data.input_names.index(name) for name in settings.log_inputs]] = 0.0
    fixed[scaling.gain == 0] = fixed[data.labelled] = 1.0
    return affine if (fixed == 1).all() else PowerTransform.of("input", columns, affine, fixed)


def output_transform(runs: Runs, scaling: OutputScaling, settings: ModelSettings) -> Transform:
    """A learned power needs enough distinct values at every level that has runs, so that all can bend alike.

    A plateau rules it out, since stretching the scale at one repeated value raises the density without bound.
    """
    affine, choice = Transform(scaling.centre, 1 / scaling.scale), settings.resolved("output_transform")
    columns = [runs.y[runs.levels == level] for level in range(len(scaling.centre))]
    rich = [len(values.unique()) >= FEWEST_RUNS for values in columns]
    if choice == "log":
        # A level of few runs borrows its neighbour's spread, as it does without a transform.
        logs = OutputScaling.of(runs.y.log() - runs.y.max().log(), runs.levels, len(columns))
        stand_ins = runs.y.max() * (logs.centre + logs.scale * runs.y.new_tensor([[-1.0], [1.0]])).exp()
        stand_ins = stand_ins.where(
            torch.tensor([len(values) > 0 for values in columns], device=runs.y.device), scaling.centre
        )
        columns = [
            values if ok else torch.cat([values, own])
            for values, ok, own in zip(columns, rich, stand_ins.T, strict=True)
        ]
        return PowerTransform.of("output", columns, affine, torch.zeros_like(scaling.centre))
    is_poor = any(len(values) and not ok for values, ok in zip(columns, rich, strict=True))
    if choice == "none" or is_poor or plateau_levels(runs):
        return affine
    columns = [values if ok else centre[None] for values, ok, centre in zip(columns, rich, scaling.centre, strict=True)]
    return PowerTransform.of("output", columns, affine, runs.y.new_tensor([math.nan if ok else 1.0 for ok in rich]))


def with_reach(model: Model, runs: Runs, vector: Tensor, projection: Tensor) -> Model:
    """The model with its output's power continued above the runs, as far as the fit at this draw deserves.

    A precise power law holds well beyond the runs. A rough fit has wide predictions, whose means the power would blow
    up. The likelihood does not depend on the choice, since it concerns only values above all the runs.
    """
    if not isinstance(model.output, PowerTransform):
        return model
    block = split_into_blocks(runs)[0]
    _, weights, inverse = Likelihood(model, block).given(vector).solve(projection)
    errors = (weights / inverse.diagonal())[block.levels == block.levels[-1]]  # of each run, left out
    share = float((1 - errors.abs().mean() / _ROUGH).nan_to_num().clamp(0, 1))
    return replace(model, output=model.output.reaching(share))

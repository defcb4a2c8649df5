"""The model's part for the labelled inputs."""

import torch

from mfgp_embed.gp.runs import Runs
from mfgp_embed.model.labels import Labels
from mfgp_embed.surrogate.scaling import OutputScaling
from mfgp_embed.surrogate.training_data import TrainingData


def label_part(data: TrainingData, runs: Runs, scaling: OutputScaling) -> Labels | None:
    """The scores start at the labels' effects in a ridge regression, with a spread of 1 for each input."""
    if not data.categories:
        return None
    inputs, sizes = data.labelled, [len(labels) for labels in data.categories.values()]
    columns = runs.levels.new_tensor(inputs).repeat_interleave(runs.levels.new_tensor(sizes))
    codes = torch.cat([torch.arange(size).to(runs.x) for size in sizes])
    known = data.has[runs.levels]
    indicators, numbers = (runs.x[:, columns] == codes) & known[:, columns], data.input_scaling(runs.x) * known
    design = torch.cat([indicators, numbers.index_fill(1, columns, 0.0)], 1)
    gram = design.mT @ design + torch.eye(design.shape[1]).to(design)
    effects = torch.linalg.solve(gram, design.mT @ scaling(runs.y, runs.levels))[: len(codes)]
    centred = [own - own.mean() for own in effects.split(sizes)]
    start = torch.cat([own / own.square().mean().sqrt().clamp_min(1e-9) for own in centred])
    return Labels(columns, codes, indicators.any(0), start, tuple(inputs))

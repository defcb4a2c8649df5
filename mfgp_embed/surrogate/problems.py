"""From the user's data and settings to standardised problems for the inference layer."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfgp_embed.errors import ApproximationWarning, DataError, DataWarning, SettingsError
from mfgp_embed.gp.blocks import BLOCK_ROWS, EXACT_ROWS
from mfgp_embed.gp.covariance import same_design
from mfgp_embed.gp.model import Model
from mfgp_embed.gp.predictive import chunk_rows
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.posterior import Problem
from mfgp_embed.settings import ModelSettings
from mfgp_embed.stiefel import MatrixLangevin
from mfgp_embed.surrogate.own_kernels import per_level_kernels
from mfgp_embed.surrogate.scaling import FEWEST_RUNS, InputScaling, OutputScaling
from mfgp_embed.tables.levels import Label

# Frames from `_check_output` up to the line that called `fit`.
_USER = 5


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The runs in the user's units and order.

    :param named: whether the inputs' names are the user's own.
    :param flat: whether y came as `(n,)`.
    """

    x: Tensor  # (n, D)
    y: Tensor  # (n, m), NaN where a run failed
    levels: Tensor  # (n,) indices into `labels`
    input_names: list[str]
    output_names: list[str]
    labels: list[Label]
    named: bool
    flat: bool

    @cached_property
    def input_scaling(self) -> InputScaling:
        """One for all outputs, since they may share a projection."""
        return InputScaling.of(self.x[self._order])

    @cached_property
    def _order(self) -> Tensor:
        """The rows by level and then by value, so that shuffling a table changes nothing."""
        keys = torch.cat([self.levels[:, None], self.x, self.y.nan_to_num()], 1)
        return keys.unique(dim=0, return_inverse=True)[1].argsort(stable=True)

    def standardize(self, output: int) -> tuple[Runs, OutputScaling]:
        """The runs that have this output."""
        rows = self._order[self.y[self._order, output].isfinite()]
        y, levels = self.y[rows, output], self.levels[rows]
        scaling = OutputScaling.of(y, levels, len(self.labels))
        return Runs(self.input_scaling(self.x[rows]), scaling(y, levels), levels), scaling


class Job(NamedTuple):
    """A problem, with the positions and scalings of its outputs."""

    problem: Problem
    outputs: list[int]
    scalings: list[OutputScaling]


def make_jobs(data: TrainingData, settings: ModelSettings, base_kernel: Any) -> list[Job]:
    """One job per output, or one for all if they share a projection. Under 'auto', each has the largest dimension."""
    inputs, num_levels = data.x.shape[1], len(data.labels)
    langevin = _langevin(data, settings)
    dim = _largest_dim(data, settings)
    rho = _fixed_rho(settings, num_levels)
    kernels = per_level_kernels(base_kernel, num_levels)
    extras = settings.embedding and settings.method != "paper"
    # The restricted likelihood takes the level below as exact, so its noise passes up already.
    nugget = extras and settings.residual and settings.objective != "restricted" and _levels_share_inputs(data)
    jobs = []
    for output in range(len(data.output_names)):
        _check_output(data, output)
        runs, scaling = data.standardize(output)
        model = Model(
            inputs,
            dim,
            num_levels,
            data.x.device,
            embedding=settings.embedding,
            relevance=extras and settings.relevance and langevin is None and inputs > 1,
            residual=extras and settings.residual,
            constant=settings.constant,
            linear_rho=settings.rho == "linear",
            fixed_rho=None if rho is None else tuple((runs.y.new_tensor(rho) / scaling.rho_unit).tolist()),
            base_kernels=kernels,
            nugget=nugget,
        )
        model.normal_prior()  # a base kernel that does not fit is refused here, before any work
        jobs.append(Job(Problem((model,), (runs,), langevin), [output], [scaling]))
    if not settings.shared_projection:
        return jobs
    shared = Problem(tuple(job.problem.model for job in jobs), tuple(job.problem.runs[0] for job in jobs), langevin)
    return [Job(shared, list(range(len(jobs))), [job.scalings[0] for job in jobs])]


def _levels_share_inputs(data: TrainingData) -> bool:
    """Whether any run has the inputs of a cheaper one. Only such pairs can tell a nugget from noise."""
    x = data.input_scaling(data.x)
    for level in range(1, len(data.labels)):
        below = x[data.levels < level]
        if any(
            (same_design(rows, below) > 0.5).any() for rows in x[data.levels == level].split(chunk_rows(len(below)))
        ):
            return True
    return False


def _largest_dim(data: TrainingData, settings: ModelSettings) -> int:
    inputs = data.x.shape[1]
    if not settings.embedding:
        return inputs
    if settings.dim == "auto":
        return max(min(settings.max_dim, int(data.input_scaling.gain.count_nonzero())), 1)
    if settings.dim > inputs:
        raise SettingsError(f"dim is {settings.dim}, but there are only {inputs} inputs. Use {inputs} or less.")
    return settings.dim


def _fixed_rho(settings: ModelSettings, num_levels: int) -> Sequence[float] | None:
    if isinstance(settings.rho, str):
        return None
    rho = settings.rho if isinstance(settings.rho, list) else [settings.rho] * (num_levels - 1)
    if len(rho) != num_levels - 1:
        raise SettingsError(f"rho has {len(rho)} values, but {num_levels} levels need {num_levels - 1}.")
    return rho


def _langevin(data: TrainingData, settings: ModelSettings) -> Tensor | None:
    name = "langevin" if settings.subspace_guess is None else "subspace_guess"
    rows, inputs = getattr(settings, name), data.x.shape[1]
    if rows is None:
        return None
    if len(rows) != inputs or len({len(row) for row in rows}) != 1 or not 1 <= len(rows[0]) <= inputs:
        raise SettingsError(f"{name} must have a row for each of the {inputs} inputs, and a column per direction.")
    matrix = data.x.new_tensor(rows)
    if name == "langevin":
        return matrix
    gain = data.input_scaling.gain[:, None]
    standardised = torch.where(gain > 0, matrix / gain, 0.0)
    if torch.linalg.matrix_rank(torch.nn.functional.normalize(standardised, dim=0, eps=1e-300)) < matrix.shape[1]:
        raise SettingsError("The columns of subspace_guess must be independent, over the inputs that vary.")
    return MatrixLangevin.around(standardised, settings.concentration).parameter


def _check_output(data: TrainingData, output: int) -> None:
    name, present = data.output_names[output], data.y[:, output].isfinite()
    values = data.y[present, output]
    if not len(values):
        raise DataError(f"The output {name!r} has no value in any run.")
    for level, label in enumerate(data.labels):
        if not present[data.levels == level].any():
            message = f"The output {name!r} has no run at level {label!r}, so predictions there rest on the prior."
            warnings.warn(message, DataWarning, stacklevel=_USER)
    if len(values) > 1 and values.min() == values.max():
        warnings.warn(
            f"The output {name!r} is constant, so its directions mean nothing.", DataWarning, stacklevel=_USER
        )
    elif len(values) < FEWEST_RUNS:
        message = (
            f"The output {name!r} has a value in only {len(values)} of the runs: too few to show how far it varies, so "
            "even wide intervals may be too narrow. Add runs, at any level."
        )
        warnings.warn(message, DataWarning, stacklevel=_USER)
    if len(values) > EXACT_ROWS:
        warnings.warn(
            f"The output {name!r} has {len(values):,} runs. Above {EXACT_ROWS:,}, sampling treats blocks of about "
            f"{BLOCK_ROWS} runs as independent. Predictions still condition on every run exactly.",
            ApproximationWarning,
            stacklevel=_USER,
        )

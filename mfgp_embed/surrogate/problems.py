"""From the user's data and settings to problems for the inference layer."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.errors import DataError, SettingsError
from mfgp_embed.gp.base_kernels import KernelEmbedding
from mfgp_embed.gp.exact_runs import with_exact_runs
from mfgp_embed.gp.predictive import chunk_rows
from mfgp_embed.inference.problem import Problem
from mfgp_embed.model.link import Link
from mfgp_embed.model.model import Model
from mfgp_embed.model.noise import Noise
from mfgp_embed.model.outliers import OutlierNoise
from mfgp_embed.model.relevance import Relevance
from mfgp_embed.model.terms.bowl import Bowl
from mfgp_embed.model.terms.constant import Constant
from mfgp_embed.model.terms.embedding import Embedding
from mfgp_embed.model.terms.main_effects import MainEffects
from mfgp_embed.model.terms.nugget import Nugget, same_design
from mfgp_embed.model.terms.residual import Linear, Residual, Residuals
from mfgp_embed.model.terms.term import Term
from mfgp_embed.model.terms.unknown_label import UnknownLabel
from mfgp_embed.settings import ModelSettings
from mfgp_embed.stiefel import MatrixLangevin
from mfgp_embed.surrogate.gradients import usable_gradients, with_gradients
from mfgp_embed.surrogate.label_scores import label_part
from mfgp_embed.surrogate.own_parts import OwnParts, per_level_kernels
from mfgp_embed.surrogate.scaling import OutputScaling, constant_levels, plateau_levels
from mfgp_embed.surrogate.training_data import TrainingData
from mfgp_embed.surrogate.transforms import input_transform, output_transform

# The Beta prior on the share of outliers. Under 'auto' the first one needs strong evidence, and each eases the next.
_OUTLIER_RATES = {"auto": (0.01, 50.0), "heavy": (1.0, 20.0)}
# A constant level is predicted as its value, to within this share of its neighbour's spread.
_CONSTANT_SPREAD = 1e-9
# A level with a plateau has at least this noise, as a share of its spread. The plateau would otherwise be fitted to
# many digits, and pass for proof that the fit is as precise everywhere. The runs off it would pass for outliers.
_PLATEAU_NOISE = 0.1


class Job(NamedTuple):
    """A problem, and for each of its outputs the column of `data`, the scaling and the rows that the runs come from."""

    problem: Problem
    data: TrainingData
    outputs: list[int]
    scalings: list[OutputScaling]
    rows: list[Tensor]


def make_jobs(data: TrainingData, settings: ModelSettings, own: OwnParts) -> list[Job]:
    """One job per output, or one for all if they share a projection. Under 'auto', each has the largest dimension."""
    sizes = data.x.shape[1], _largest_dim(data, settings), len(data.labels), data.x.device
    langevin, rho, inputs = _langevin(data, settings), _fixed_rho(settings, sizes[2]), input_transform(data, settings)
    terms, relevance, sampled = _terms(data, settings, own, sizes[1]), None, settings.method == "mcmc"
    if settings.relevance and settings.embedding and settings.method != "paper" and langevin is None and sizes[0] > 1:
        upper = sampled and settings.residual and bool(settings.level_relevance) and sizes[2] > 1
        # Among several cheap levels, any one may take tau over.
        relevance = Relevance(by_level=upper and sizes[2] > 2, upper=upper)
    jobs, known = [], None if data.lacks is None else (~data.lacks).to(data.x)
    for output in data.scalars:
        rows, scaling = _informative_rows(data, output, rho is None and settings.objective != "restricted")
        runs = data.runs(output, rows)
        plateaus = plateau_levels(runs) if sampled else []
        noise = Noise(floors=tuple(_PLATEAU_NOISE**2 * (level in plateaus) for level in range(sizes[2]) if plateaus))
        if sampled and (settings.noise_model == "heavy" or (settings.noise_model == "auto" and not plateaus)):
            noise = OutlierNoise(len(runs), _OUTLIER_RATES[settings.noise_model], floors=noise.floors)
        fixed = None if rho is None else tuple((runs.y.new_tensor(rho) / scaling.rho_unit).tolist())
        if settings.rho == "learn" and sizes[2] == 2 and runs.levels[0] > data.levels[data.rows_of(output)[0]]:
            fixed = (0.0,)  # The only cheap level was left out, so its terms must not serve the top one.
        transform = output_transform(runs, scaling, settings)
        link = Link(fixed, settings.rho == "linear", skips=sampled and settings.rho == "learn" and sizes[2] > 2)
        model = Model(*sizes, inputs, transform, terms, relevance, link, noise)
        model = replace(model, labels=label_part(data, runs, scaling), known=known)
        _ = model.layout  # a base kernel or a term that does not fit is refused here, before any work
        runs = with_exact_runs(model, runs) if sampled and settings.noise_model == "auto" else runs
        jobs.append(Job(Problem((model,), (runs,), langevin), data, [output], [scaling], [rows]))
    if settings.shared_projection:
        shared = Problem(tuple(job.problem.model for job in jobs), tuple(job.problem.runs[0] for job in jobs), langevin)
        jobs = [Job(shared, data, data.scalars, [job.scalings[0] for job in jobs], [job.rows[0] for job in jobs])]
    # A prior on W speaks of the inputs as they are, and so does a plain GP.
    return [_with_gradients(job, settings.embedding and langevin is None and sizes[0] > 1) for job in jobs]


def _with_gradients(job: Job, stretch: bool) -> Job:
    gradients = [usable_gradients(job.data, *each) for each in zip(job.outputs, job.rows, strict=True)]
    models, runs = with_gradients(job.problem.models, job.problem.runs, gradients, stretch)
    return job._replace(problem=replace(job.problem, models=models, runs=runs))


def _terms(data: TrainingData, settings: ModelSettings, own: OwnParts, dim: int) -> tuple[Term, ...]:
    sampled, kernels = settings.method == "mcmc", per_level_kernels(own.base_kernel, len(data.labels))
    options = sampled and settings.dim == "auto" and settings.embedding and dim > 1, not settings.embedding
    terms: list[Term] = [Embedding(*options) if kernels is None else KernelEmbedding(*options, kernels)]
    if settings.residual and settings.embedding and settings.method != "paper":
        terms += (
            [Residuals(), Bowl(), *[MainEffects()] * bool(settings.main_effects)] if sampled else [Linear(), Residual()]
        )
        # The restricted likelihood takes the level below as exact, so its noise passes up already.
        terms += [Nugget()] * (settings.objective != "restricted" and _levels_share_inputs(data))
    terms += [UnknownLabel(len(data.labels))] * bool(data.categories)
    if own.terms and (settings.method == "paper" or settings.objective == "restricted"):
        raise SettingsError("Terms of your own cannot go with method='paper' or objective='restricted'.")
    return (*terms, *[Constant()] * settings.constant, *own.terms)


def _informative_rows(data: TrainingData, output: int, may_drop: bool) -> tuple[Tensor, OutputScaling]:
    """The output's rows and scaling. A cheap level whose runs all have one value is left out, since a process that
    fits it exactly would pull W and the relevance to wherever its covariance is most nearly singular."""
    rows, count = data.rows_of(output), len(data.labels)
    if not len(rows):
        raise DataError(f"The output {data.output_names[output]!r} has no value in any run.")
    y, levels = data.y[rows, output], data.levels[rows]
    flat = [level for level in constant_levels(y, levels, count) if level < levels.max()] if may_drop else []
    kept = ~torch.isin(levels, levels.new_tensor(flat))
    own = y[kept], levels[kept]
    centre, scale = OutputScaling.of(*own, count).over_all_inputs(data.input_scaling(data.x[rows[kept]]), *own)
    for level in flat:
        centre[level] = y[levels == level][0]
        scale[level] = _CONSTANT_SPREAD * scale[level].maximum(centre[level].abs())
    return rows[kept], OutputScaling(centre, scale)


def _levels_share_inputs(data: TrainingData) -> bool:
    """Whether any run has the inputs of a cheaper one. Only such pairs can tell a nugget from noise."""
    x = data.input_scaling(data.x)
    if data.lacks is not None:
        x = x * ~data.lacks.any(0)
    for level in range(1, len(data.labels)):
        below = x[data.levels < level]
        if any(same_design(rows, below).any() for rows in x[data.levels == level].split(chunk_rows(len(below)))):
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

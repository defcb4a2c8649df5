"""Running a fit: from checked data and settings to fitted outputs."""

import json
import math
import secrets
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from joblib import effective_n_jobs

from mfgp_embed import __version__
from mfgp_embed.errors import ConvergenceWarning, DataWarning, SettingsError
from mfgp_embed.execution.checkpoint import Checkpoint
from mfgp_embed.execution.runner import open_workers, run_together
from mfgp_embed.execution.tasks import Procedure, Seed
from mfgp_embed.gp.blocks import EXACT_ROWS
from mfgp_embed.inference.diagnostics import GOOD_ESS, GOOD_RHAT, diagnose
from mfgp_embed.inference.draws import Draws, evenly_spaced
from mfgp_embed.inference.methods import infer
from mfgp_embed.inference.starts import Starts
from mfgp_embed.settings import ModelSettings
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.own_kernels import describe_kernel
from mfgp_embed.surrogate.problems import Job, TrainingData, make_jobs
from mfgp_embed.surrogate.subspace import condition
from mfgp_embed.tensor_files import digest

# Predictions mix this many draws. Each costs a factorisation of all the runs, so a large table gets fewer.
_MOST_KEPT, _FEWEST_KEPT = 100, 10
# The search for starts has this many tasks at a time, however few the chains.
_START_TASKS = 4


def train(
    data: TrainingData,
    settings: ModelSettings,
    base_kernel: Any,
    checkpoint: Path | None,
    resume: bool,
    earlier: Sequence[FittedOutput] | None,
) -> list[FittedOutput]:
    """Fit every output. `earlier` are the same outputs from a fit to start from."""
    device = data.x.device
    seed = Seed((secrets.randbits(63) if settings.seed is None else settings.seed,))
    jobs, procedures = make_jobs(data, settings, base_kernel), {}
    for job in jobs:
        starts = None
        if earlier is not None:
            job, starts = _warm_start(job, [earlier[k] for k in job.outputs], settings)
        procedures[", ".join(data.output_names[k] for k in job.outputs)] = _fit(job, data, settings, seed, starts)

    useful = len(jobs) * max(settings.chains, _START_TASKS)
    n_jobs = 1 if device.type == "cuda" else min(effective_n_jobs(settings.n_jobs), useful)
    with open_workers(n_jobs, settings.scheduler) as workers:
        kept = None
        if checkpoint is not None:
            kept = Checkpoint(checkpoint, _fingerprint(data, settings, base_kernel, earlier), resume, device)
        answers = run_together(procedures, workers, kept, settings.progress)
    outputs = [output for answer in answers.values() for output in answer]
    if settings.method == "mcmc":
        for output in outputs:
            _warn_of_unused_levels(output)
            _warn_if_unconverged(output)
    return outputs


def _fit(
    job: Job, data: TrainingData, settings: ModelSettings, seed: Seed, starts: Starts | None
) -> Procedure[list[FittedOutput]]:
    choose = settings.dim == "auto" and settings.embedding and starts is None and job.problem.model.dim > 1
    inferred = yield from infer(job.problem, settings, seed, choose, starts)
    problem, together = inferred.problem, inferred.draws
    # The density of the outputs in their own units.
    shift = sum(
        float(scaling.scale.log()[runs.levels[runs.levels >= inferred.unused_levels]].sum())
        for scaling, runs in zip(job.scalings, problem.runs, strict=True)
    )
    dimensions = [
        {
            key: value - shift if key in ("log_likelihood", "bic", "score") and value is not None else value
            for key, value in row.items()
        }
        for row in inferred.dimensions
    ]
    outputs = []
    for k, vectors in enumerate(problem.split(together.vectors)):
        model, runs = problem.models[k], problem.runs[k]
        draws = Draws(vectors, together.projections, together.log_likelihood[:, :, [k]], together.probes[:, :, [k]])
        total = vectors.shape[0] * vectors.shape[1]
        count = min(max(round(_MOST_KEPT * (EXACT_ROWS / len(runs)) ** 1.5), _FEWEST_KEPT), _MOST_KEPT)
        kept = evenly_spaced(total, count, model.device)
        weights, subspace = yield from condition(model, runs, *(each.flatten(0, 1)[kept] for each in draws[:2]))
        likelihood = {"likelihood": "exact" if len(runs) <= EXACT_ROWS else "blocks"}
        choices = {"dimensions": dimensions, "unused_levels": data.labels[: inferred.unused_levels]}
        notes = _for_json(likelihood | diagnose(model, draws) | inferred.notes | choices)
        name = data.output_names[job.outputs[k]]
        outputs.append(
            FittedOutput(name, model, runs, data.input_scaling, job.scalings[k], draws, kept, weights, subspace, notes)
        )
    return outputs


def _for_json(value: Any) -> Any:
    """With `None` for each number that is not finite, which would keep a finished fit from being saved."""
    if isinstance(value, dict):
        return {key: _for_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _warm_start(job: Job, earlier: list[FittedOutput], settings: ModelSettings) -> tuple[Job, Starts]:
    """The job at the earlier fit's dimension, and the ends of that fit's chains."""
    first = earlier[0]
    problem = job.problem.with_dim(first.model.dim) if settings.dim == "auto" and settings.embedding else job.problem
    # New runs may be the first to share inputs across levels, and so bring a nugget.
    source = problem.with_models(nugget=first.model.nugget)
    if any(output.model.shapes != source.model.shapes for output in earlier):
        raise SettingsError("The fit to start from has another dimension, other levels or other terms in its model.")
    ends = source.join([output.draws.vectors[:, -1] for output in earlier]).to(problem.model.device)
    vectors = problem.normal_prior()[0].repeat(len(ends), 1)
    for vector, end in zip(vectors, ends, strict=True):
        problem.carry_over(vector, source, end)
    starts = Starts(vectors, first.draws.projections[:, -1].to(vectors), vectors.new_zeros(len(vectors)))
    return job._replace(problem=problem), starts


def _fingerprint(
    data: TrainingData, settings: ModelSettings, base_kernel: Any, earlier: Sequence[FittedOutput] | None
) -> str:
    """Of everything that the draws depend on."""
    tensors = {"x": data.x, "y": data.y, "levels": data.levels}
    tensors |= {f"earlier {k}": output.draws.vectors for k, output in enumerate(earlier or ())}
    kernels = base_kernel if isinstance(base_kernel, list | tuple) else [base_kernel]
    for k, kernel in enumerate(kernels):
        if isinstance(kernel, torch.nn.Module):
            tensors |= {f"kernel {k} {name}": value for name, value in kernel.state_dict().items()}
    relevant = settings.model_dump(exclude={"n_jobs", "scheduler", "progress"})
    structure = [describe_kernel(kernel) for kernel in kernels]
    return digest(tensors, json.dumps([__version__, relevant, structure, data.input_names, data.output_names]))


def _warn_of_unused_levels(output: FittedOutput) -> None:
    if labels := output.notes["unused_levels"]:
        warnings.warn(
            f"Output {output.name!r}: the runs of level {' and '.join(map(repr, labels))} made the predictions above "
            "worse, so those leave them out. Check that the levels model the same thing. A fixed rho keeps them in.",
            DataWarning,
            stacklevel=4,
        )


def _warn_if_unconverged(output: FittedOutput) -> None:
    rhat, ess, draws = output.notes["median_rhat"], output.notes["median_ess"], output.draws.vectors.shape[1]
    if rhat is None:
        message = f"{draws} draws are too few to check the chains. Set draws to 'auto'."
    elif rhat > GOOD_RHAT:
        message = (
            f"the chains disagree on the predictions (median R-hat {rhat:.2f}; {GOOD_RHAT} or less is good). "
            f"Raise warmup above {output.notes['warmup']} and draws above {draws}, or lower dim."
        )
    elif ess < GOOD_ESS:
        message = (
            f"the predictions rest on few independent draws (median effective sample size {ess:.0f}; "
            f"{GOOD_ESS:.0f} or more is good). Raise draws above {draws}, or add chains."
        )
    else:
        return
    warnings.warn(f"Output {output.name!r}: {message}", ConvergenceWarning, stacklevel=4)

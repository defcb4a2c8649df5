"""Running a fit: from checked data and settings to fitted outputs."""

import json
import secrets
from dataclasses import replace
from pathlib import Path

import torch

from mfgp_embed import __version__
from mfgp_embed.execution.checkpoint import Checkpoint
from mfgp_embed.execution.processes import useful_processes
from mfgp_embed.execution.runner import open_workers, run_together
from mfgp_embed.execution.tasks import Procedure, Seed
from mfgp_embed.gp.blocks import EXACT_ROWS
from mfgp_embed.gp.runs import evenly_spaced
from mfgp_embed.inference.diagnostics import diagnose
from mfgp_embed.inference.draws import Inferred
from mfgp_embed.inference.mcmc.effort import effort_for
from mfgp_embed.inference.methods import infer
from mfgp_embed.inference.starts.points import Starts
from mfgp_embed.model.terms.nonlinear_link import LinkTerm
from mfgp_embed.settings import ModelSettings, as_list
from mfgp_embed.surrogate import findings, fit_warnings
from mfgp_embed.surrogate.curves.fitting import plan_curve
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.formats.format_3 import describe
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.own_parts import OwnParts, describe_kernel
from mfgp_embed.surrogate.problems import Job, make_jobs
from mfgp_embed.surrogate.subspace import condition, count_directions
from mfgp_embed.surrogate.training_data import TrainingData
from mfgp_embed.surrogate.transforms import with_reach
from mfgp_embed.surrogate.warm_start import warm_start
from mfgp_embed.tensor_files import digest

# Each draw that predictions mix costs a factorisation of all the runs, so a large table gets fewer, down to this many.
_FEWEST_KEPT = 10
_KEPT_ENTRIES = 2**25


def train(
    data: TrainingData,
    settings: ModelSettings,
    own: OwnParts,
    checkpoint: Path | None,
    resume: bool,
    earlier: Fit | None,
) -> Fit:
    """Fit every output and curve. `earlier` is a fit of the same ones to start from."""
    device, before = data.x.device, {} if earlier is None else earlier.sampled
    seed = Seed((secrets.randbits(63) if settings.seed is None else settings.seed,))
    jobs = [(job, settings) for job in make_jobs(data, settings, own)]
    plans = [plan_curve(data, name, settings, own) for name in data.curves]
    for output in data.scalars:
        fit_warnings.about_runs(data, output)
    for its_jobs, _ in plans:
        fit_warnings.about_runs(its_jobs[0][0].data, 0)
        jobs += its_jobs
    procedures = {}
    for job, chosen in jobs:
        names, starts = [job.data.output_names[k] for k in job.outputs], None
        if before.keys() >= set(names):
            problem, starts = warm_start(job.problem, [before[name] for name in names], chosen)
            job = job._replace(problem=problem)
        procedures[", ".join(names)] = _fit(job, chosen, seed, starts)

    n_jobs = 1 if device.type == "cuda" else useful_processes(settings.n_jobs, len(jobs), settings.chains)
    with open_workers(n_jobs, settings.scheduler) as workers:
        kept = None
        if checkpoint is not None:
            kept = Checkpoint(checkpoint, _fingerprint(data, settings, own, before), resume, device)
        answers = run_together(procedures, workers, kept, settings.progress)
    found = iter(output for name in procedures for output in answers[name])
    outputs = [next(found) for _ in data.scalars]
    curves = [finish([next(found) for _ in its_jobs]) for its_jobs, finish in plans]
    fit = Fit(settings, data, outputs, own, curves=curves)
    for fitted in fit.described if settings.method == "mcmc" else ():
        fit_warnings.about_sampling(fitted, settings, data.labels)
    return fit


def _fit(job: Job, settings: ModelSettings, seed: Seed, starts: Starts | None) -> Procedure[list[FittedOutput]]:
    choose = settings.dim == "auto" and settings.embedding and starts is None and job.problem.model.dim > 1
    inferred = yield from infer(job.problem, settings, seed, choose, starts)
    most_kept, outputs = effort_for(settings.effort, job.problem.model.input_dim).kept, []
    for k in range(len(job.outputs)):
        outputs.append((yield from _finish(job, k, inferred, most_kept)))
    # Outputs that share a projection share its dimension too.
    return [replace(output, dim=max(each.dim for each in outputs)) for output in outputs]


def _finish(job: Job, k: int, inferred: Inferred, most_kept: int) -> Procedure[FittedOutput]:
    """Condition some of the draws of the job's k-th output on its runs, and note what they show."""
    problem, data, column = inferred.problem, job.data, job.outputs[k]
    model, runs, draws = problem.models[k], problem.runs[k], inferred.draws.of_output(problem, k)
    count = round(100 * (EXACT_ROWS / len(runs)) ** 1.5)
    if runs.size > len(runs):  # Every prediction factorises anew what the cache cannot hold, and slopes soon fill that.
        count = min(count, _KEPT_ENTRIES // runs.size**2)
    kept = evenly_spaced(draws.vectors.shape[:2].numel(), min(max(count, _FEWEST_KEPT), most_kept), model.device)
    model = with_reach(model, runs, draws.vectors[0, -1], draws.projections[0, -1])
    weights, subspace = yield from condition(model, runs, *(each.flatten(0, 1)[kept] for each in draws[:2]))
    dim, dimensions = count_directions(model, subspace, inferred.dimensions)

    left_out = set(data.levels[data.rows_of(column)].tolist()) - set(runs.levels.tolist())
    links = [link for link in range(model.num_levels - 1) if left_out & {link, link + 1}]
    draws = draws._replace(rho=draws.rho.index_fill(-1, kept.new_tensor(links), 0.0))
    name, scalings = data.output_names[column], (data.input_scaling, job.scalings[k])
    output = FittedOutput(name, model, runs, *scalings, dim, draws, kept, weights, subspace, {}, inferred.tuning)
    unused = left_out.union(findings.levels_without_weight(model, output.all_values))
    notes = {
        "likelihood": "exact" if len(runs) <= EXACT_ROWS else "blocks",
        **diagnose(model, draws, dim),
        **inferred.notes,
        "dimensions": dimensions,
        "unused_levels": [data.labels[level] for level in sorted(unused)],
        "link": "nonlinear" if model.has(LinkTerm) else "linear",
        "suspect_rows": sorted(job.rows[k][output.suspects].tolist()),
        **findings.describe_output(output, data),
    }
    # A number that is not finite would keep a finished fit from being saved.
    return replace(output, notes=json.loads(json.dumps(notes), parse_constant=lambda _: None))


def _fingerprint(data: TrainingData, settings: ModelSettings, own: OwnParts, earlier: dict[str, FittedOutput]) -> str:
    """Of everything that the draws depend on."""
    tensors, described = data.stored()
    tensors |= {f"earlier {k}": output.draws.vectors for k, output in enumerate(earlier.values())}
    kernels = as_list(own.base_kernel)
    for k, kernel in enumerate(kernels):
        if isinstance(kernel, torch.nn.Module):
            tensors |= {f"kernel {k} {name}": value for name, value in kernel.state_dict().items()}
    relevant = settings.model_dump(exclude={"n_jobs", "scheduler", "progress"})
    structure = [describe_kernel(kernel) for kernel in kernels] + [describe(term) for term in own.terms]
    return digest(tensors, json.dumps([__version__, relevant, structure, described]))

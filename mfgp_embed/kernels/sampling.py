"""The estimator's sampler, for any exact GP that holds our kernel."""

import copy
from dataclasses import replace
from typing import TypeVar
from unittest.mock import patch

import gpytorch
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from mfgp_embed.errors import DataError, SettingsError
from mfgp_embed.execution.runner import open_workers, run_together
from mfgp_embed.execution.tasks import Batch, Procedure, Result, Seed, Task
from mfgp_embed.gp.module_coordinates import ModuleCoordinates
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.mcmc.chain import Sampler
from mfgp_embed.inference.mcmc.effort import EFFORTS
from mfgp_embed.inference.mcmc.sampling import Plan, warm_up
from mfgp_embed.inference.mcmc.state import ChainState, Phase
from mfgp_embed.inference.optimize import maximize
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.starts.points import initial_hyperparameters
from mfgp_embed.inference.starts.search import find_starts
from mfgp_embed.kernels.autoregressive import AutoregressiveMultiFidelityKernel
from mfgp_embed.kernels.own_model import DeclaredParameters, NoNoise, OwnLikelihood, OwnProblem, default_prior
from mfgp_embed.model.link import Link
from mfgp_embed.model.parameters import Parameter, Role
from mfgp_embed.model.relevance import Relevance
from mfgp_embed.model.transform import Transform
from mfgp_embed.settings import ModelSettings
from mfgp_embed.stiefel import orthonormalize

_Model = TypeVar("_Model", bound=ExactGP)
_EFFORT = EFFORTS["standard"]


@torch.inference_mode(False)
def sample_posterior(
    model: _Model, random_state: int | None = 0, *, chains: int = 4, warmup: int = 36, draws: int = 16
) -> _Model:
    """Sample all the free parameters of an exact GP that holds an :class:`AutoregressiveMultiFidelityKernel`.

    Pyro's HMC on the hyperparameters alternates with geodesic Monte Carlo on the kernel's projection, as in
    :class:`MultiFidelityGP`, and the chains begin at directions that are found from the data. The model's priors and
    constraints hold. A parameter without a prior gets a weak one, which expects standardised data.

    :param model: It must have training data and no batch shape, and is left as it is.
    :param random_state: The seed; `None` for a fresh one. No global generator is used.
    :param chains: The number of chains.
    :param warmup: The sweeps of each that tune it.
    :param draws: The draws of each.
    :return: A copy in eval mode whose parameters have a leading axis of `chains * draws`, with the chains laid end
        to end. Its predictions have that axis too.

    Example:
        >>> batch = sample_posterior(model)
        >>> mean = batch(x_new).mean.mean(0)
    """
    ModelSettings.check({"seed": random_state, "chains": chains, "warmup": warmup, "draws": draws})
    seed = Seed((torch.Generator().seed() if random_state is None else random_state,))
    own = _checked_copy(model).double()
    problem, stand_in = _problems(own)
    with open_workers(1, None) as workers:
        procedure = _sample(problem, stand_in, Plan(chains, warmup, draws, _EFFORT, 1), seed)
        raw = run_together({"model": procedure}, workers, None, False)["model"]
    return _with_draws(_checked_copy(model), raw, chains * draws)


def _checked_copy(model: _Model) -> _Model:
    if not isinstance(model, ExactGP) or model.train_inputs is None or model.train_targets is None:
        raise SettingsError("sample_posterior needs a gpytorch.models.ExactGP that has training data.")
    kernels = [each for each in model.modules() if isinstance(each, AutoregressiveMultiFidelityKernel)]
    if not kernels:
        raise SettingsError("sample_posterior needs a model that holds an AutoregressiveMultiFidelityKernel.")
    if model.train_targets.ndim != 1 or kernels[0].batch_shape:
        raise SettingsError("sample_posterior needs a model of one output, without a batch shape.")
    if plain := [name for name, each in model.named_parameters() if each.requires_grad and not _batches(model, name)]:
        raise SettingsError(f"{plain[0]} is in no GPyTorch module, so it cannot take an axis of draws. Freeze it.")
    if not all(each.isfinite().all() for each in (*model.train_inputs, model.train_targets)):
        raise DataError("The model's training data holds values that are not finite.")
    return copy.deepcopy(model).train()


def _batches(model: ExactGP, path: str) -> bool:
    """Whether a parameter belongs to a GPyTorch module. Others, such as a network's layers, have no batch shape."""
    return isinstance(model.get_submodule(path.rpartition(".")[0]), gpytorch.Module)


def _problems(model: ExactGP) -> tuple[OwnProblem, Problem]:
    """The model's own problem, and one of its first kernel of ours alone, in which to search for starts."""
    name, kernel = next(
        each for each in model.named_modules() if isinstance(each[1], AutoregressiveMultiFidelityKernel)
    )
    # The model may change its inputs before they reach the kernel, so they are taken from a call.
    with patch.object(kernel, "split", wraps=kernel.split) as split, gpytorch.settings.lazily_evaluate_kernels(False):
        model(*model.train_inputs)
    x, levels = kernel.split(split.call_args.args[0].detach())
    (levels, order), y = levels.sort(stable=True), model.train_targets
    runs, scale = Runs(x[order], y[order], levels), x.var(0, correction=0).mean().sqrt().clamp_min(1e-100)

    fixed, path = not kernel.raw_projection.requires_grad, f"module.{name}"
    kernel.raw_projection.requires_grad_(False)
    coordinates = ModuleCoordinates(model)
    declared = []
    for free in coordinates.free:
        prior, start = default_prior(free, path, float(scale.log())), free.start.flatten()
        if free.path == f"{path}.raw_relevance" and free.is_positive and not fixed:
            declared.append(Parameter("relevance", {"input": len(start)}, *prior, start, role=Role.RELEVANCE))
        else:
            declared.append(Parameter(free.path, {"entry": len(start)}, *prior, start, positive=False))
    if not declared:
        raise SettingsError("sample_posterior needs a model with a hyperparameter that requires a gradient.")

    levels_count, alone = kernel.num_levels, kernel.as_model()
    has_relevance = any(each.role == Role.RELEVANCE for each in declared)
    inputs = Transform(x.mean(0), (1 / scale).expand(kernel.input_dim))
    output = Transform(y.mean().expand(levels_count), 1 / y.std(correction=0).clamp_min(1e-100).expand(levels_count))
    alone = replace(alone, inputs=inputs, output=output, relevance=Relevance() if has_relevance else None)
    terms, link = (DeclaredParameters(plain=fixed, declared=tuple(declared)),), Link(fixed=())
    layout = replace(alone, terms=terms, link=link, noise=NoNoise(), relevance=None)
    likelihood = OwnLikelihood(coordinates, f"{path}.raw_projection")
    return OwnProblem((layout,), (runs,), likelihood=likelihood), Problem((alone,), (runs,))


def _sample(problem: OwnProblem, stand_in: Problem, plan: Plan, seed: Seed) -> Procedure[dict[str, Tensor]]:
    """The draws of the raw parameters, by their paths."""
    own, vector = problem.likelihood, initial_hyperparameters(problem)
    points = [(vector, orthonormalize(own.coordinates.get_parameter(own.path).data))]
    if problem.model.projection_moves:
        starts, points = (yield from find_starts(stand_in, seed, iterations=_EFFORT.polish)), []
        for found, projection in starts.points[: plan.chains]:
            problem.carry_over(vector := vector.clone(), stand_in, found)
            points.append((vector, projection))
    ends = yield Batch([Task(_optimize_hyperparameters, (problem, *point)) for point in points], "finding starts")
    chosen = [ends[k % len(ends)] for k in range(plan.chains)]
    state = Sampler(Posterior(problem), 1).initial_state(*(torch.stack([each[k] for each in chosen]) for k in ends[0]))
    state, _ = yield from warm_up(problem, state, plan, 0, seed.child("warm-up"))
    [raw] = yield Batch([Task(_draw, (problem, state, plan, seed.child("sampling")))], "sampling")
    return raw


def _optimize_hyperparameters(problem: OwnProblem, vector: Tensor, projection: Tensor) -> Result:
    """W and the relevance stay, since an optimiser would overfit them."""
    posterior, free = Posterior(problem), problem.gather(lambda parameter: "input" not in parameter.axes)
    if not posterior(vector, projection).value.isfinite():
        raise SettingsError("The model's density is zero at its initial values. Check them against its priors.")
    vector = maximize(problem, posterior, vector, projection, _EFFORT.polish, move_projection=False, free=free)[0]
    return {"vector": vector, "projection": projection}


def _draw(problem: OwnProblem, state: ChainState, plan: Plan, seed: Seed) -> Result:
    sampler, own, draws = Sampler(Posterior(problem), _EFFORT.projection_steps), problem.likelihood, []
    generator, length = seed.generator(problem.model.device), plan.warmup_length
    for index in range(length, length + (plan.draws or 0)):
        state = sampler.sweep(generator, state, Phase(index, length))[0]
        draws.append(sampler.target.draw(state))
    vectors, projections = (torch.stack(each, 1).flatten(0, 1) for each in zip(*draws, strict=True))
    raws = [own.coordinates.raw_parameters(vector) for vector in vectors]
    return {name: torch.stack([raw[name] for raw in raws]) for name in raws[0]} | {own.path: projections}


def _with_draws(model: _Model, raw: dict[str, Tensor], count: int) -> _Model:
    for name, parameter in model.named_parameters():
        if _batches(model, name):
            draws = raw.get(f"module.{name}", parameter.data).expand(count, *parameter.shape)
            parameter.data = draws.to(parameter).contiguous()
    for module in model.modules():
        if isinstance(module, gpytorch.kernels.Kernel | gpytorch.means.Mean):
            module.batch_shape = torch.Size([count])
    inputs = [each.expand(count, *each.shape) for each in model.train_inputs]
    ExactGP.set_train_data(model, inputs, model.train_targets.expand(count, -1), strict=False)
    return model.eval()

"""BoTorch's single- and multi-fidelity loops for a problem of `design_problems.py`. Both refit at every step.

Single fidelity is `SingleTaskGP` with qLogNEI, or with qLogNEHVI for several objectives. A step is one run.

Multi-fidelity is `SingleTaskMultiFidelityGP` with the cost-aware knowledge gradient, or with MOMF for several
objectives. A step of MOMF is one run. The knowledge gradient is too slow for hundreds of steps, so its step spends a
twentieth of the budget, as a study's round does, at the level that gains more. Both may seldom choose the top level,
and only top-level runs are scored. So the last quarter of the budget goes to top-level runs, chosen one at a time by
qLogNEI or qLogNEHVI on the multi-fidelity model.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from botorch import acquisition
from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.multi_fidelity import MOMF
from botorch.acquisition.objective import ConstrainedMCObjective, GenericMCObjective
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.optim import gen_batch_initial_conditions, optimize_acqf
from botorch.sampling import ListSampler, SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions.non_dominated import FastNondominatedPartitioning
from design_problems import COSTS, Problem
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

TOP_SHARE, STEP_SHARE = 0.25, 0.05
SEARCH = {"num_restarts": 4, "raw_samples": 256, "options": {"sample_around_best": True, "maxiter": 100}}
# The knowledge gradient optimises a design per fantasy, so its search is smaller.
LOOKAHEAD = {"num_restarts": 2, "raw_samples": 16, "options": {"maxiter": 50}}
FANTASIES, RANDOM_FANTASIES, SAMPLES = 16, 2, 64
# Of the smooth step at a limit, as a share of the band's width.
SOFTNESS = 0.02


def next_runs(problem: Problem, runs: pd.DataFrame, budget: int, multi_fidelity: bool) -> list[dict[str, float]]:
    """The inputs and level of each run of the next step. There are none once the budget pays for no top-level run."""
    left = budget - problem.cost(runs).sum()
    if left < COSTS[1]:
        return []
    runs, (lower, upper) = runs.dropna(), np.transpose(list(problem.bounds.values()))
    x = torch.tensor((runs[list(problem.bounds)].to_numpy() - lower) / (upper - lower)).clamp(0, 1)
    y, top = torch.tensor(runs[problem.outputs].to_numpy()), torch.tensor(runs["fidelity"].to_numpy()) == 1
    if not multi_fidelity:
        found, level = _best(_improvement(problem, _fitted(SingleTaskGP(x, y)), x), x, None, SEARCH)[0], 1
    else:
        x, spare = torch.column_stack([x, top.to(x)]), int(left - max(TOP_SHARE * budget, COSTS[1]))
        if spare < COSTS[0]:
            counts, search, criterion = {1: 1}, SEARCH, _improvement(problem, _of_levels(x, y), x[top])
        elif problem.reference is None:
            counts = {level: max(min(spare, int(STEP_SHARE * budget)) // cost, 1) for level, cost in enumerate(COSTS)}
            criterion, best = _knowledge_gradient(problem, x, y)
            search = LOOKAHEAD | {"ic_generator": partial(_lookahead_starts, best)}
        else:
            counts, search, criterion = {0: 1, 1: 1}, SEARCH, _momf(problem, x, y)
        picks = {level: _best(criterion, x, level, search, count) for level, count in counts.items()}
        level = max(picks, key=lambda level: picks[level][1])
        found = picks[level][0][:, :-1]
    designs = (lower + (upper - lower) * found.numpy()).clip(lower, upper)
    return [dict(zip(problem.bounds, design, strict=True)) | {"fidelity": level} for design in designs.tolist()]


def _fitted(model: Any) -> Any:
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def _of_levels(x: Tensor, y: Tensor) -> Any:
    """A list of models, since BoTorch cannot fantasise from one multi-fidelity model of several outputs."""
    models = [_fitted(SingleTaskMultiFidelityGP(x, each, data_fidelities=[x.shape[1] - 1])) for each in y.split(1, 1)]
    return ModelListGP(*models) if len(models) > 1 else models[0]


def _best(criterion: Any, x: Tensor, level: int | None, search: dict[str, Any], count: int = 1) -> tuple[Tensor, float]:
    """The points of the unit cube that jointly maximise a criterion at `level`, and the maximum."""
    cube = x.new_tensor([[0.0], [1.0]]).expand(2, x.shape[1])
    fixed = None if level is None else {x.shape[1] - 1: float(level)}
    found, value = optimize_acqf(
        criterion, cube, count, fixed_features=fixed, retry_on_optimization_warning=False, **search
    )
    return found.detach(), float(value)


def _constraints(problem: Problem) -> list[Any]:
    """Functions of sampled outputs that are negative within the limits."""
    return [
        lambda y, k=k, band=band: (y[..., k] - sum(band) / 2).abs() / (band[1] - band[0]) - 0.5
        for k, band in enumerate(problem.bands.values(), len(problem.objectives))
    ]


def _first(y: Tensor, X: Tensor | None = None) -> Tensor:
    return y[..., 0]


def _improvement(problem: Problem, model: Any, baseline: Tensor) -> Any:
    limits = {"constraints": _constraints(problem) or None, "eta": SOFTNESS}
    if problem.reference is None:
        return acquisition.qLogNoisyExpectedImprovement(model, baseline, objective=GenericMCObjective(_first), **limits)
    objective = IdentityMCMultiOutputObjective(list(range(len(problem.objectives))))
    return qLogNoisyExpectedHypervolumeImprovement(model, problem.reference, baseline, objective=objective, **limits)


def _knowledge_gradient(problem: Problem, x: Tensor, y: Tensor) -> tuple[Any, Tensor]:
    """The criterion, and the design that the model now holds to be best."""
    model, column, valued = _of_levels(x, y), x.shape[1] - 1, {}
    if problem.bands:
        # An infeasible design is worth as much as the worst run.
        objective = ConstrainedMCObjective(_first, _constraints(problem), -float(y[:, 0].min()), SOFTNESS)
        valued = {"objective": objective, "inner_sampler": SobolQMCNormalSampler(torch.Size([SAMPLES]))}
        valued["sampler"] = ListSampler(*(SobolQMCNormalSampler(torch.Size([FANTASIES])) for _ in problem.outputs))
        now = acquisition.qSimpleRegret(model, valued["inner_sampler"], objective)
    else:
        now = acquisition.PosteriorMean(model)
    cost = AffineFidelityCostModel({column: COSTS[1] - COSTS[0]}, fixed_cost=COSTS[0])
    best, value = _best(now, x, 1, SEARCH)
    criterion = acquisition.qMultiFidelityKnowledgeGradient(
        model,
        num_fantasies=FANTASIES,
        current_value=x.new_tensor(value),
        cost_aware_utility=acquisition.InverseCostWeightedUtility(cost),
        project=lambda points: project_to_target_fidelity(points, {column: 1.0}, x.shape[1]),
        **valued,
    )
    return criterion, best


def _lookahead_starts(best: Tensor, q: int, **arguments: Any) -> Tensor:
    """Starts with most fantasies' designs at `best`, as in BoTorch, whose own starts search for it again."""
    starts = gen_batch_initial_conditions(q=q + FANTASIES, **arguments)
    starts[:, q + RANDOM_FANTASIES :] = best
    return starts


def _momf(problem: Problem, x: Tensor, y: Tensor) -> Any:
    """MOMF takes the trust in a run's level as one more objective. Here it is the level's share of the top's cost."""

    def cost(points: Tensor) -> Tensor:
        return COSTS[0] + (COSTS[1] - COSTS[0]) * points[..., -1:]

    assert problem.reference is not None
    y, reference = torch.cat([y, cost(x) / COSTS[1]], 1), [*problem.reference, 0.0]
    front, sampler = (
        FastNondominatedPartitioning(y.new_tensor(reference), y),
        SobolQMCNormalSampler(torch.Size([SAMPLES])),
    )
    return MOMF(_of_levels(x, y), reference, front, sampler, cost_call=cost)

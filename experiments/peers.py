"""Other libraries' surrogates, untuned. Each takes a `Problem` in raw units and predicts new runs of the top level.

A library is imported only when it is used, so that any of them may be missing.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, NamedTuple

import numpy as np
from cases import Problem
from scoring import PROBABILITIES, Prediction

LOG_SPAN = 5.0
"""A careful user takes the logarithm of a positive column whose largest value is this many times its smallest."""

SAAS_WARMUP = 256
"""BoTorch's tutorial advises at least this many steps of NUTS, and then half as many draws."""

_RESTARTS, _PLS_COMPONENTS, _TREES, _FOLDS = 3, 3, 200, 5


def standardize(problem: Problem) -> tuple[Problem, float, float]:
    """Inputs, and each level's values, of mean 0 and sd 1; then the top level's centre and scale."""
    x, y, levels, new = problem
    varies = np.ptp(x, axis=0) > 0
    x, new = ((each[:, varies] - x[:, varies].mean(0)) / x[:, varies].std(0) for each in (x, new))
    own = [y[levels == level] for level in range(levels.max() + 1)]
    centre, scale = np.array([each.mean() for each in own]), np.array([each.std() or 1.0 for each in own])
    return Problem(x, (y - centre[levels]) / scale[levels], levels, new), centre[-1], scale[-1]


def standardized(method: Callable[..., Prediction]) -> Callable[..., Prediction]:
    """Give a method standardised data, and its answer the raw units."""

    @wraps(method)
    def call(problem: Problem, **options: Any) -> Prediction:
        scaled, centre, scale = standardize(problem)
        mean, sd, quantiles = method(scaled, **options)
        return Prediction(centre + scale * mean, scale * sd, centre + scale * quantiles)

    return call


def _botorch_tensors(problem: Problem) -> tuple[Any, Any, Any]:
    """Inputs in the unit cube, as BoTorch's priors expect, with a last column of levels if there are several."""
    import torch

    x, y, levels, new = problem
    x, new = ((each - problem.x.min(0)) / np.ptp(problem.x, axis=0) for each in (x, new))
    if levels.any():
        x = np.column_stack([x, levels])
    torch.manual_seed(0)
    return torch.tensor(x), torch.tensor(y)[:, None], torch.tensor(new)


def fit_botorch(problem: Problem) -> Any:
    """BoTorch's point estimate for a standardised problem: `MultiTaskGP`, or `SingleTaskGP` on one level."""
    from botorch import fit_gpytorch_mll, models
    from gpytorch.mlls import ExactMarginalLogLikelihood

    x, y, _ = _botorch_tensors(problem)
    top = int(problem.levels.max())
    model = models.MultiTaskGP(x, y, task_feature=-1, output_tasks=[top]) if top else models.SingleTaskGP(x, y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


@standardized
def botorch(problem: Problem) -> Prediction:
    """`fit_botorch`, asked at the new points."""
    posterior = fit_botorch(problem).posterior(_botorch_tensors(problem)[2], observation_noise=True)
    return Prediction.normal(*(each.detach().numpy().ravel() for each in (posterior.mean, posterior.variance)))


def botorch_logged(problem: Problem) -> Prediction:
    """The same after logarithms. A logged output's prediction is log-normal."""

    def wide(values: np.ndarray) -> np.ndarray:
        return (values.min(0) > 0) & (values.max(0) >= LOG_SPAN * values.min(0))

    x, y, levels, new = problem
    logged = wide(x) & (new.min(0) > 0)
    x, new = (np.log(each, out=each.copy(), where=logged) for each in (x, new))
    if not wide(y):
        return botorch(Problem(x, y, levels, new))
    centre, spread, quantiles = botorch(Problem(x, np.log(y), levels, new))
    mean = np.exp(centre + spread**2 / 2)
    return Prediction(mean, mean * np.sqrt(np.expm1(spread**2)), np.exp(quantiles))


@standardized
def botorch_saas(problem: Problem, warmup: int = SAAS_WARMUP) -> Prediction:
    """BoTorch's fully Bayesian model with a sparse prior on the inverse lengthscales, of which 16 draws are mixed."""
    from botorch.fit import fit_fully_bayesian_model_nuts
    from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
    from botorch.models.fully_bayesian_multitask import SaasFullyBayesianMultiTaskGP

    (x, y, new), top = _botorch_tensors(problem), int(problem.levels.max())
    if top:
        model = SaasFullyBayesianMultiTaskGP(x, y, task_feature=-1, output_tasks=[top])
    else:
        model = SaasFullyBayesianSingleTaskGP(x, y)
    steps = {"warmup_steps": warmup, "num_samples": max(warmup // 2, 1), "thinning": max(warmup // 32, 1)}
    fit_fully_bayesian_model_nuts(model, disable_progbar=True, **steps)
    posterior = model.posterior(new, observation_noise=True)
    found = posterior.mixture_mean, posterior.mixture_variance.sqrt(), posterior.quantile(x.new_tensor(PROBABILITIES))
    mean, sd, quantiles = (each.detach().numpy()[..., 0] for each in found)
    return Prediction(mean, sd, quantiles.T)


def _emukit_arrays(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows sorted by level, which is a last column."""
    x, y, levels, new = problem
    order = np.argsort(levels, kind="stable")
    np.random.seed(0)  # noqa: NPY002  # GPy's restarts and Emukit's samples use the global generator
    return np.column_stack([x, levels])[order], y[order, None], np.column_stack([new, np.full(len(new), levels.max())])


@standardized
def emukit_linear(problem: Problem) -> Prediction:
    """Emukit's autoregressive model, with an RBF kernel per level and a lengthscale per input."""
    from emukit.multi_fidelity.kernels import LinearMultiFidelityKernel
    from emukit.multi_fidelity.models import GPyLinearMultiFidelityModel
    from GPy.kern import RBF

    (x, y, new), inputs, count = _emukit_arrays(problem), problem.x.shape[1], int(problem.levels.max()) + 1
    kernels = [RBF(inputs, ARD=True, lengthscale=np.full(inputs, np.sqrt(inputs))) for _ in range(count)]
    model = GPyLinearMultiFidelityModel(x, y, LinearMultiFidelityKernel(kernels), count)
    model.optimize_restarts(_RESTARTS, robust=True, verbose=False)
    found = model.predict(new, Y_metadata={"output_index": new[:, -1].astype(int)})
    return Prediction.normal(*(each.ravel() for each in found))


@standardized
def emukit_nonlinear(problem: Problem) -> Prediction:
    """Emukit's model of Perdikaris et al. (2017), in which the level below is one more input."""
    from emukit.multi_fidelity.models import non_linear_multi_fidelity_model as nonlinear
    from GPy.kern import RBF

    (x, y, new), count = _emukit_arrays(problem), int(problem.levels.max()) + 1
    kernels = nonlinear.make_non_linear_kernels(RBF, count, problem.x.shape[1], ARD=True)
    samples = round(100 ** (1 / max(count - 1, 1)))  # Each level multiplies their number, so this gives 100 in all.
    model = nonlinear.NonLinearMultiFidelityModel(x, y, count, kernels, samples)
    model.optimize()
    return Prediction.normal(*(each.ravel() for each in model.predict(new)))


@standardized
def smt(problem: Problem, pls: bool) -> Prediction:
    """SMT's recursive co-kriging, or kriging on one level. With `pls`, lengthscales come from partial least squares."""
    from smt.applications import MFK, MFKPLS
    from smt.surrogate_models import KPLS, KRG

    x, y, levels, new = problem
    top, components = int(levels.max()), min(_PLS_COMPONENTS, x.shape[1])
    options = {"print_global": False, "eval_noise": True, "n_start": _RESTARTS}
    if pls:
        model = (MFKPLS if top else KPLS)(n_comp=components, theta0=[0.01] * components, **options)
    else:
        model = (MFK if top else KRG)(**options)
    for level in range(top + 1):
        model.set_training_values(x[levels == level], y[levels == level], name=None if level == top else level)
    model.train()
    return Prediction.normal(model.predict_values(new).ravel(), model.predict_variances(new).ravel())


def _stacked(problem: Problem, regressor: Any) -> Prediction:
    """Each level is a line in the prediction of the level below, plus a regression on that and on the inputs.

    The sd is the cross-validated RMSE of the last regression.
    """
    from sklearn.model_selection import KFold, cross_val_predict

    x, y, levels, new = problem
    inputs = features = np.vstack([x, new])
    predicted = np.zeros(len(inputs))
    for level in range(levels.max() + 1):
        rows = np.flatnonzero(levels == level)
        line = np.column_stack([np.ones(len(inputs)), predicted])
        trend = line @ np.linalg.lstsq(line[rows], y[rows])[0]
        known, residual = features[rows], y[rows] - trend[rows]
        predicted = trend + regressor.fit(known, residual).predict(features)
        features = np.column_stack([inputs, predicted])
    folds = KFold(min(_FOLDS, len(rows)), shuffle=True, random_state=0)
    misses = cross_val_predict(regressor, known, residual, cv=folds) - residual
    return Prediction.normal(predicted[len(x) :], np.mean(misses**2))


@standardized
def extra_trees(problem: Problem) -> Prediction:
    """Extremely randomised trees, level by level."""
    from sklearn.ensemble import ExtraTreesRegressor

    return _stacked(problem, ExtraTreesRegressor(_TREES, random_state=0))


@standardized
def ridge(problem: Problem) -> Prediction:
    """Ridge regression, level by level, with its penalty from leave-one-out."""
    from sklearn.linear_model import RidgeCV

    return _stacked(problem, RidgeCV(np.logspace(-4, 4, 25)))


class Peer(NamedTuple):
    """A method, and the modules to import before it is timed."""

    predict: Callable[..., Prediction]
    modules: tuple[str, ...]


_EMUKIT = ("GPy", "emukit.multi_fidelity.models")
PEERS = {
    "botorch": Peer(botorch, ("botorch",)),
    "botorch_logged": Peer(botorch_logged, ("botorch",)),
    "botorch_saas": Peer(botorch_saas, ("botorch", "numpyro")),
    "emukit_linear": Peer(emukit_linear, _EMUKIT),
    "emukit_nonlinear": Peer(emukit_nonlinear, _EMUKIT),
    "smt_mfkpls": Peer(partial(smt, pls=True), ("smt.applications",)),
    "smt_mfk": Peer(partial(smt, pls=False), ("smt.applications",)),
    "extra_trees": Peer(extra_trees, ("sklearn.ensemble",)),
    "ridge": Peer(ridge, ("sklearn.linear_model",)),
}

"""The tables of the paper's experiments."""

import math
from typing import Any

import numpy as np
from paper_fits import Data, Fit
from printing import markdown
from scipy.linalg import subspace_angles

from mfgp_embed import MultiFidelityGP
from mfgp_embed.inference.dimension import information_criterion
from mfgp_embed.inference.problem import Problem


def largest_angle(a: np.ndarray, b: np.ndarray) -> float:
    """Between two subspaces, in degrees. If one is smaller, between it and the nearest part of the other."""
    return float(np.degrees(subspace_angles(a, b).max()))


def accuracy(model: MultiFidelityGP, X: np.ndarray, y: np.ndarray, noise: bool = False) -> tuple[Any, Any, Any]:
    """For each output: the RMSE, that over the spread of `y`, and the share of `y` inside the 95% interval."""
    mean, _, lower, upper = model.predict_interval(X, noise=noise)
    rmse = np.sqrt(np.mean((mean - y) ** 2, 0))
    return rmse, rmse / y.std(0), np.mean((lower <= y) & (y <= upper), 0)


def criteria(model: MultiFidelityGP, output: int) -> dict[str, Any]:
    """The log likelihood in the output's units, and BIC, at the point estimate or at the likeliest draw."""
    best = float(model.to_arviz(output).posterior["total_log_likelihood"].max())
    fitted = model.fit_.output(output)
    problem = Problem((fitted.model,), (fitted.runs,))
    return information_criterion(problem, best - problem.log_standardisation())


def _numbers(values: Any, digits: int = 3) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in np.ravel(values))


def _scores(data: Data, fits: list[Fit]) -> str:
    rows = []
    for fit in fits:
        model = fit.model
        rmse, error, coverage = accuracy(model, fit.X_test, data.y_test, noise=data.truth is None)
        for k, name in enumerate(data.names):
            row, notes = criteria(model, k), model.summary()["outputs"][model.output_names_[k]]
            cells = {"output": name} if len(data.names) > 1 else {}
            cells |= {"method": fit.method, "d": fit.dim}
            if data.truth is not None:
                angle = f"{largest_angle(model.subspace_[k], data.truth.subspace):.2f}" if model.embedding else ""
                cells |= {"angle": angle, "rho": _numbers(model.rho_[k])}
            cells |= {"RMSE": f"{rmse[k]:.3g}", "error": f"{error[k]:.2f}", "coverage": f"{coverage[k]:.2f}"}
            cells |= {"log L": f"{row['log_likelihood']:.0f}", "BIC": f"{row['bic']:.0f}"}
            cells |= {"iterations": notes.get("iterations", ""), "seconds": f"{fit.seconds:.0f}"}
            rows.append(cells | {"warnings": ", ".join(each.removesuffix("Warning") for each in fit.warned)})
    return markdown(list(rows[0]), (list(row.values()) for row in sorted(rows, key=lambda row: row.get("output", ""))))


def _hyperparameters(fits: list[Fit]) -> str:
    """As in the paper's tables: logarithms, with the noise relative to the signal. Of draws, the median."""
    rows = []
    for fit in fits:
        if not fit.model.embedding and fit.dim > 2:
            continue
        posterior = fit.model.to_arviz(0).posterior
        lengthscale, amplitude, noise = (
            np.log(posterior[name].values) for name in ("lengthscale", "amplitude", "noise_sd")
        )
        columns = lengthscale + math.log(2) / 2, 2 * amplitude, 2 * (noise - amplitude)
        for level, label in enumerate(fit.model.levels_):
            cells = [_numbers(np.median(column, (0, 1))[level], 2) for column in columns]
            rho = _numbers(fit.model.rho_[0][level - 1]) if level else ""
            rows.append([fit.method, fit.dim, label, *cells, rho])
    return markdown(["method", "d", "level", "log theta", "log variance", "log relative noise", "rho"], rows)


def tables(data: Data, fits: list[Fit]) -> str:
    """How well each fit predicts and, for the academic examples, its hyperparameters."""
    return _scores(data, fits) + ("" if data.truth is None else f"\n\n{_hyperparameters(fits)}")

"""Each kind of figure in the paper, with a panel for each fit."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from paper_fits import Data, Fit
from paper_tables import criteria
from scipy.linalg import orthogonal_procrustes

from mfgp_embed.surrogate.subspace import to_raw

_DRAWS_SHOWN, _POINTS_SHOWN = 7, 250


def figures(data: Data, fits: list[Fit], baselines: list[Fit]) -> Iterator[tuple[str, Figure]]:
    """The figures that suit this data, each with a name."""
    for k, name in enumerate(data.names):
        yield f"parity_{name}".removesuffix("_y"), _panels(fits, partial(_parity, data, k))
    if len({fit.dim for fit in fits}) > 1:
        yield "bic", _criteria(data, fits)
    if len(data.names) == 2:
        yield "outputs", _outputs(data)
        yield "loadings", _loadings(data, [fit for fit in fits if fit.dim == fits[-1].dim])
    if data.truth is not None:
        yield "draws", _panels(fits, partial(_draws, data))
        if lines := [fit for fit in fits if fit.dim == 1]:
            yield "link", _panels(lines, partial(_link, data))
        if planes := [fit for fit in fits if fit.dim == 2]:
            yield "surface", _panels(planes, partial(_surface, data), projection="3d")
        if data.truth.subspace.shape[1] == 1:
            yield "data", _runs(data, baselines)


def _grid(rows: int, columns: int, width: float = 4.2, **subplot: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(width * columns, 3.5 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, subplot_kw=subplot)


def _panels(fits: list[Fit], draw: Callable[[Axes, Fit], None], **subplot: Any) -> Figure:
    """A row for each dimension and a column for each method."""
    rows = len({fit.dim for fit in fits})
    figure, axes = _grid(rows, len(fits) // rows, **subplot)
    for ax, fit in zip(axes.flat, fits, strict=True):
        ax.set_title(f"{fit.method}, d = {fit.dim}")
        draw(ax, fit)
    if axes[0, 0].get_legend_handles_labels()[0]:
        figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _limits(*values: np.ndarray) -> tuple[float, float]:
    """Limits for the values alone, since the band at one point far from the runs would flatten all the rest."""
    low, high = np.min(values), np.max(values)
    return low - 0.15 * (high - low), high + 0.15 * (high - low)


def _aligned(frame: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The same span, turned or flipped to face the truth: the data cannot tell these frames apart."""
    nearest = np.sort(np.argsort(-np.linalg.norm(frame.T @ truth, axis=0))[: frame.shape[1]])
    return frame @ orthogonal_procrustes(frame, truth[:, nearest])[0] if len(nearest) == frame.shape[1] else frame


def _draws(data: Data, ax: Axes, fit: Fit) -> None:
    output, truth = fit.model.fit_.output(0), data.truth.subspace
    draws = output.subspace.direction_draws[..., : fit.dim]
    draws = draws[:: max(len(draws) // _DRAWS_SHOWN, 1)]
    if "last_projections" in output.notes:
        draws = draws.new_tensor(output.notes["last_projections"])
    inputs = np.arange(1, len(truth) + 1)
    for j, column in enumerate(truth.T):
        ax.plot(inputs, column, "o--", color=f"C{j}", fillstyle="none", ms=9, lw=0.8, label=f"true column {j + 1}")
    for k, frame in enumerate(to_raw(draws, output.input_scaling.gain).numpy()):
        for j, column in enumerate(_aligned(frame, truth).T):
            ax.plot(inputs, column, "k.", ms=4, alpha=0.6, label=None if j or k else "draws")
    ax.set(xlabel="input", ylabel="entry of W", xticks=inputs)


def _link(data: Data, ax: Axes, fit: Fit) -> None:
    truth = data.truth
    direction = _aligned(fit.model.subspace_[0], truth.subspace)[:, 0]
    along = data.X_test[:_POINTS_SHOWN] @ direction
    grid = np.linspace(along.min(), along.max(), 300)
    mean, sd = (each[:, 0] for each in fit.model.predict(np.outer(grid, direction), return_std=True))
    ax.fill_between(grid, mean - 3 * sd, mean + 3 * sd, alpha=0.25, lw=0, label="3 sd")
    ax.plot(grid, mean, label="mean")
    if truth.subspace.shape[1] == 1:
        ax.plot(grid, truth.function(np.outer(grid, truth.subspace)), "k--", lw=1, label="true link")
    ax.plot(along, data.y_test[:_POINTS_SHOWN, 0], "C1.", ms=3, label="test points")
    ax.set(xlabel="projected input", ylabel="top level", ylim=_limits(data.y_test))


def _surface(data: Data, ax: Any, fit: Fit) -> None:
    frame = _aligned(fit.model.subspace_[0], data.truth.subspace)
    points = data.X_test[:_POINTS_SHOWN] @ frame
    grid = np.stack(np.meshgrid(*np.linspace(points.min(0), points.max(0), 30).T), -1)
    mean = fit.model.predict(grid.reshape(-1, 2) @ frame.T).reshape(grid.shape[:2])
    ax.plot_surface(grid[..., 0], grid[..., 1], mean, cmap="viridis", alpha=0.7, lw=0)
    ax.scatter(*points.T, data.y_test[:_POINTS_SHOWN, 0], color="C3", s=4, label="test points")
    ax.set(xlabel="direction 1", ylabel="direction 2", zlabel="top level")
    ax.set_box_aspect(None, zoom=0.85)


def _parity(data: Data, output: int, ax: Axes, fit: Fit) -> None:
    shown = slice(_POINTS_SHOWN)
    prediction = fit.model.predict(data.X_test[shown], return_std=True, noise=data.truth is None)
    (mean, sd), observed = (each[:, output] for each in prediction), data.y_test[shown, output]
    ax.errorbar(observed, mean, 2 * sd, fmt=".", ms=4, ecolor="0.75", elinewidth=0.7, label="mean and 2 sd")
    ax.axline((observed[0], observed[0]), slope=1, color="k", lw=0.8)
    ax.set(xlabel=f"observed {data.names[output]}", ylabel="predicted")
    ax.set(xlim=_limits(observed, mean), ylim=_limits(observed, mean))


def _criteria(data: Data, fits: list[Fit]) -> Figure:
    figure, axes = _grid(len(data.names), 2)
    for k, (name, row) in enumerate(zip(data.names, axes, strict=True)):
        for method in dict.fromkeys(fit.method for fit in fits):
            table = [criteria(fit.model, k) for fit in fits if fit.method == method]
            dims = [entry["dim"] for entry in table]
            for ax, key, label in zip(row, ("log_likelihood", "bic"), ("log likelihood", "BIC"), strict=True):
                ax.plot(dims, [entry[key] for entry in table], "o-", label=method)
                ax.set(title=name if len(data.names) > 1 else "", xlabel="d", ylabel=label, xticks=dims)
    axes[0, 0].legend()
    return figure


def _outputs(data: Data) -> Figure:
    figure, [[ax]] = _grid(1, 1, 5.5)
    ax.plot(*data.y[data.fidelity == 0].T, "o", color="0.6", ms=4, label="cheap runs")
    ax.plot(*np.concatenate([data.y[data.fidelity == 1], data.y_test]).T, "D", ms=4, label="expensive runs")
    ax.set(xlabel=data.names[0], ylabel=data.names[1])
    ax.locator_params(axis="x", nbins=5)
    ax.legend()
    return figure


def _loadings(data: Data, fits: list[Fit]) -> Figure:
    """For standardised inputs, since raw ones in different units cannot be compared."""
    figure, axes = _grid(len(fits), 1, 10)
    for ax, fit in zip(axes.flat, fits, strict=True):
        for k, name in enumerate(data.names):
            loadings = fit.model.fit_.output(k).subspace.directions[:, 0].numpy()
            ax.bar(np.arange(len(loadings)) + 0.8 + 0.4 * k, loadings, 0.4, label=name)
        ax.set(title=f"{fit.method}, d = {fit.dim}", xlabel="standardised input", ylabel="leading direction")
    axes[0, 0].legend()
    return figure


def _runs(data: Data, baselines: list[Fit]) -> Figure:
    figure, [[ax]] = _grid(1, 1, 7)
    along = data.X @ data.truth.subspace[:, 0]
    grid = np.linspace(along.min(), along.max(), 400)
    for level in np.unique(data.fidelity):
        rows = data.fidelity == level
        ax.plot(grid, data.truth.function(np.outer(grid, data.truth.subspace), level), f"C{level}", lw=0.8)
        ax.plot(along[rows], data.y[rows, 0], f"C{level}o", ms=2 + 1.5 * level, label=f"level {level}")
    for fit in baselines:
        if fit.dim == 1:
            ax.plot(grid, fit.model.predict(grid[:, None])[:, 0], "k--", label="GP on the top level alone")
    ax.set(xlabel="input along the true direction", ylabel="y")
    ax.legend()
    return figure

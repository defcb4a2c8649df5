"""Cheap guesses at the directions that matter, from moments of the data. Each finds what another misses."""

import torch
from torch import Tensor

from mfgp_embed.gp.runs import Runs

# A level with fewer runs says nothing about directions, unless it is the best there is.
_FEWEST_RUNS = 20
_SLICES = 5
_KERNEL_ROWS, _KERNEL_ROUNDS, _RIDGE = 500, 6, 0.03


def guess_directions(runs: Runs, count: int) -> list[Tensor]:
    """Several `(D, count or fewer)` sets of directions, the likeliest first in each, from every level in turn."""
    sizes = runs.levels.bincount()
    guesses = []
    for level in torch.nonzero(sizes >= min(_FEWEST_RUNS, int(sizes.max())))[:, 0].tolist():
        own = runs[runs.levels == level]
        x, y = own.x - own.x.mean(0), own.y - own.y.mean()
        if len(y) > 2 and y.any() and x.any():
            guesses += [guess[:, :count] for guess in (*_moment_directions(x, y), _gradient_directions(x, y))]
    return [guess for guess in guesses if guess.isfinite().all()]


def _leading(matrix: Tensor, by_size: bool = False) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors[:, (values.abs() if by_size else values).argsort(descending=True)]


def _moment_directions(x: Tensor, y: Tensor) -> list[Tensor]:
    n, inputs = x.shape
    u, singular, vt = torch.linalg.svd(x, full_matrices=False)
    # Ridge regression, with the penalty chosen by leave-one-out error.
    penalties = n * torch.logspace(-5, 1, 13, dtype=x.dtype, device=x.device)[:, None]
    kept = singular.square() / (singular.square() + penalties)
    errors = (y - (kept * (y @ u)) @ u.mT) / (1 - 1 / n - kept @ u.square().mT).clamp_min(1e-9)
    penalty = penalties[errors.square().sum(1).argmin()]
    slope = (singular / (singular.square() + penalty) * (y @ u)) @ vt
    residual = y - x @ slope

    # The moments want uncorrelated inputs. Whitening is damped where there are too few runs to tell a correlation.
    whitening = vt.mT * (singular.square() / n + inputs / n).rsqrt()
    white = x @ whitening

    def weighted(weights: Tensor) -> Tensor:
        return white.mT @ (white * (weights - weights.mean())[:, None])

    hessian = _leading(weighted(residual), by_size=True)  # principal Hessian directions (Li, 1992)
    spread = _leading(weighted((y - y.median()).abs()))  # where the output's swings grow
    total = white.mT @ white / n  # sliced average variance estimation (Cook and Weisberg, 1991)
    slices = [white[rows] - white[rows].mean(0) for rows in y.argsort().tensor_split(min(_SLICES, n))]
    gaps = torch.cat([total - part.mT @ part / len(part) for part in slices])
    return [
        torch.cat([slope[:, None], whitening @ hessian], 1),
        whitening @ spread,
        whitening @ _leading(gaps.mT @ gaps),
    ]


def kernel_ridge(x: Tensor, y: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
    """The `(m,)` values of a regression with a Matern 3/2 kernel, and its `(m, D)` gradients up to a factor."""
    distance = torch.cdist(x, x)
    rate = 2 / distance.mean().clamp_min(1e-12)
    r, to_points = rate * distance, rate * torch.cdist(at, x)
    weights = torch.linalg.solve((1 + r) * torch.exp(-r) + torch.full_like(y, _RIDGE).diag(), y)
    shares = torch.exp(-to_points) * weights
    return ((1 + to_points) * shares).sum(1), shares @ x - shares.sum(1, keepdim=True) * at


def _gradient_directions(x: Tensor, y: Tensor) -> Tensor:
    """Fit a kernel ridge regression, stretch the inputs by its mean gradient outer product, and repeat."""
    stride = -(-len(y) // _KERNEL_ROWS)
    x, y = x[::stride], y[::stride]
    stretch = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    for _ in range(_KERNEL_ROUNDS):
        z = x @ stretch
        gradients = kernel_ridge(z, y, z)[1] @ stretch.mT
        _, singular, vt = torch.linalg.svd(gradients, full_matrices=False)
        # The root, since stretching by the gradients themselves collapses on the first direction too soon.
        stretch = vt.mT * (singular / singular[0].clamp_min(1e-300)).sqrt()
    return vt.mT

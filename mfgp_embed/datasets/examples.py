"""The two academic examples of Tsilifis et al.: ten inputs, three levels and a known embedding."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfgp_embed.errors import SettingsError

Array = NDArray[np.float64]
Links = Callable[[Array], tuple[Array, ...]]
"""Maps projected inputs `(..., d)` to the values `(...)` of every level."""

NUM_TEST = 500

# The columns of W as the paper prints them, to five decimals.
_DIRECTIONS_1 = [[0.14042, -0.35474, 0.42674, -0.09312, -0.21463, 0.26425, 0.25603, -0.18959, 0.00467, -0.66800]]
_DIRECTIONS_2 = [
    [0.28490, -0.21608, -0.46249, -0.15187, -0.16601, 0.70297, -0.16004, 0.06096, 0.23763, -0.16620],
    [0.34201, 0.19310, 0.36223, -0.05088, 0.51910, 0.23900, 0.23084, -0.48747, 0.26276, -0.15930],
]


@dataclass(frozen=True, eq=False)
class Example:
    """Noisy runs of a known function, cheapest level first, with the truth to compare a fit with."""

    X: Array  # (n, D)
    y: Array  # (n,)
    fidelity: NDArray[np.int64]  # (n,)
    X_test: Array  # (500, D)
    y_test: Array  # (500,), of the top level and free of noise
    subspace: Array  # (D, d), orthonormal
    rho: Array  # (levels - 1,)
    function: Callable[..., Array]  # (n,) values free of noise at X, for a `level` that is the top by default


def example1(seed: int | None, sizes: Sequence[int] = (300, 200, 10)) -> Example:
    """A fast oscillation along one direction, with noise of standard deviation 0.5, 3 and 5.

    :param sizes: the runs at each level. The inputs of a level are the first of those of the level below.
    """
    return _draw(seed, sizes, _links1, _DIRECTIONS_1, rho=(2.0, 1.5), noise=(0.5, 3.0, 5.0))


def example2(seed: int | None, sizes: Sequence[int] = (200, 100, 25)) -> Example:
    """Two directions, of which level 0 sees only the first, with noise of standard deviation 0.1, 0.1 and 0.05.

    :param sizes: the runs at each level. The inputs of a level are the first of those of the level below.
    """
    return _draw(seed, sizes, _links2, _DIRECTIONS_2, rho=(1.0, 1.5), noise=(0.1, 0.1, 0.05))


def _links1(projected: Array) -> tuple[Array, ...]:
    z = projected[..., 0]
    low = (8 * z - 2) ** 2 * np.sin(5 * z - 4) / 2 + 10 * (z - 0.5)
    middle = 2 * low - 20 * z + 20
    return low, middle, 1.5 * middle + 30 * z**2


def _links2(projected: Array) -> tuple[Array, ...]:
    low, z = np.sin(projected[..., 0]), projected[..., 1]
    middle = low - 7 * np.sin(z) ** 2
    return low, middle, 1.5 * middle + 5 * z**2 * low


def _evaluate(links: Links, subspace: Array, X: ArrayLike, level: int = -1) -> Array:
    return links(np.asarray(X, dtype=np.float64) @ subspace)[level]


def _draw(
    seed: int | None,
    sizes: Sequence[int],
    links: Links,
    directions: ArrayLike,
    rho: Sequence[float],
    noise: Sequence[float],
) -> Example:
    if len(sizes) != len(noise) or min(sizes) < 1 or list(sizes) != sorted(sizes, reverse=True):
        raise SettingsError(f"A nested design needs {len(noise)} positive sizes, largest first, not {tuple(sizes)}.")
    left, _, right = np.linalg.svd(np.transpose(directions), full_matrices=False)
    subspace = left @ right  # the nearest matrix that is orthonormal to all digits
    function = partial(_evaluate, links, subspace)

    rng = np.random.default_rng(seed)
    X_test = rng.standard_normal((NUM_TEST, len(subspace)))  # drawn first, so that it does not depend on the sizes
    design = rng.standard_normal((sizes[0], len(subspace)))
    X = np.concatenate([design[:size] for size in sizes])
    fidelity = np.repeat(np.arange(len(sizes)), sizes)
    y = rng.normal(np.choose(fidelity, links(X @ subspace)), np.take(noise, fidelity))
    return Example(X, y, fidelity, X_test, function(X_test), subspace, np.array(rho), function)

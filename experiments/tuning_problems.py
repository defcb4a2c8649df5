"""Problems for tuning the loop, so that those of `design_problems.py` stay a fair test. Each is maximised."""

import numpy as np
from design_problems import Problem


def _cube(inputs: int) -> dict[str, list[float]]:
    return {f"x{k}": [0.0, 1.0] for k in range(inputs)}


def peaks() -> Problem:
    """Three Gaussian peaks in 5 of 20 inputs, which the cheap level has slightly shifted."""
    rng = np.random.default_rng(1)
    centres, widths, shift = rng.uniform(0.15, 0.85, (3, 5)), rng.uniform(0.15, 0.5, (3, 5)), rng.normal(0, 0.03, 5)

    def simulate(x: np.ndarray, level: int) -> dict[str, float]:
        distances = (((x[::4] + (1 - level) * shift - centres) / widths) ** 2).sum(1)
        return {"y": float(np.exp(-distances / 2) @ [1.0, 0.7, 0.5])}

    return Problem(_cube(20), simulate, ["y"], {})


def _quadratic(curvature: float) -> Problem:
    """A concave quadratic in 60 inputs of falling importance, with a second output held in a band."""
    rng, inputs = np.random.default_rng(2), 60
    scale = rng.permutation(1 / np.arange(1, inputs + 1) ** 0.7)
    slope, held, bias = rng.normal(size=(3, inputs)) * scale
    mixing = rng.normal(size=(inputs, inputs)) * scale * np.arange(1, inputs + 1)[:, None] ** -1.0
    slope, held, bias = (each / np.linalg.norm(each) for each in (slope, held + slope / 2, bias))
    mixing /= np.linalg.norm(mixing)

    def simulate(x: np.ndarray, level: int) -> dict[str, float]:
        z = 2 * x - 1
        bend, error = np.square(mixing @ z).sum() + np.square(z).mean(), (1 - level) * (0.2 + 0.25 * bias @ z)
        return {"y": float(slope @ z - curvature * bend + error), "held": float(held @ z + 0.1 * bend - error)}

    return Problem(_cube(inputs), simulate, ["y"], {"held": [-0.12, 0.18]})


def slope() -> Problem:
    """A quadratic that is nearly linear, so that most inputs are best at a bound."""
    return _quadratic(0.15)


def dome() -> Problem:
    """A quadratic whose maximum is well inside the bounds."""
    return _quadratic(1.0)


TUNING = {each.__name__: each for each in (peaks, slope, dome)}

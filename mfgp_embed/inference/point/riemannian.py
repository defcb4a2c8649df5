"""Maximising a log density over the projection alone, with geoopt's optimiser on the Stiefel manifold."""

import torch
from torch import Tensor

from mfgp_embed.stiefel import State, orthonormalize, project_tangent
from mfgp_embed.stiefel.monte_carlo import LogDensity

# In radians. The first step only measures the curvature, and no step should leap to another hill.
_FIRST_ANGLE, _LARGEST_ANGLE = 1e-5, 0.2
# A gradient below this is rounding error.
_FLAT = 1e-9


def maximize_projection(log_density: LogDensity, start: Tensor, iterations: int) -> Tensor:
    """Gradient ascent along geodesics. Returns the highest point seen, since not every step rises.

    The step sizes are Barzilai and Borwein's, from the curvature along the last step. They need no line search, and
    no rate that would have to suit both a flat density and a sharp one.
    """
    import geoopt  # spares the sampler's workers this import

    parameter = geoopt.ManifoldParameter(start.clone(), geoopt.EuclideanStiefelExact())
    optimizer = geoopt.optim.RiemannianSGD([parameter], lr=0.0)
    best = state = State.at(start, log_density)
    last: tuple[Tensor, Tensor] | None = None
    for _ in range(iterations):
        gradient = project_tangent(state.point, state.gradient)
        if not (state.log_density.isfinite() and (steepness := float(gradient.norm())) > _FLAT):
            break
        rate = _FIRST_ANGLE / steepness
        if last is not None:
            step, change = state.point - last[0], gradient - last[1]
            rate = min(float(step.norm() / change.norm().clamp_min(_FLAT)), _LARGEST_ANGLE / steepness)
        last, parameter.grad, optimizer.param_groups[0]["lr"] = (state.point, gradient), -gradient, rate
        optimizer.step()
        with torch.no_grad():
            state = State.at(orthonormalize(parameter.detach()), log_density)
        best = max(best, state, key=lambda each: float(each.log_density))
    return best.point

"""Geodesic Monte Carlo on the Stiefel manifold of D x d orthonormal matrices, for any log density."""

from mfgp_embed.stiefel.adaptation import StepSize
from mfgp_embed.stiefel.distributions import MatrixLangevin, sample_uniform
from mfgp_embed.stiefel.geometry import geodesic_flow, orthonormalize, project_tangent
from mfgp_embed.stiefel.monte_carlo import State, Transition, geodesic_step, sample, with_gradient

__all__ = [
    "MatrixLangevin",
    "State",
    "StepSize",
    "Transition",
    "geodesic_flow",
    "geodesic_step",
    "orthonormalize",
    "project_tangent",
    "sample",
    "sample_uniform",
    "with_gradient",
]

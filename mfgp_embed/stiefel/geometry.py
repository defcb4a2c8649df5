"""Points, tangent vectors and geodesics of the Stiefel manifold. Matrices are `(D, d)`, after any axes of chains."""

import torch
from torch import Tensor

from mfgp_embed.errors import SettingsError

# The coefficients of the (7, 7) Pade approximant of exp. With this many doublings, it has four full turns to 1e-11.
_PADE, _DOUBLINGS = (17297280, 8648640, 1995840, 277200, 25200, 1512, 56, 1), 4


def signed_qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The QR decomposition whose R has a positive diagonal: unique, smooth, and Q = matrix if that is orthonormal."""
    q, r = torch.linalg.qr(matrix)
    diagonal = r.detach().diagonal(dim1=-2, dim2=-1)
    signs = torch.ones_like(diagonal).copysign(diagonal)
    return q * signs.unsqueeze(-2), r * signs.unsqueeze(-1)


def orthonormalize(matrix: Tensor) -> Tensor:
    """Orthonormalise the columns of `(..., D, d)` in order."""
    return signed_qr(matrix)[0]


def checked_point(matrix: Tensor, name: str) -> Tensor:
    """Orthonormalise a user's matrix, which an error calls `name`."""
    if matrix.ndim != 2 or not 1 <= matrix.shape[1] <= matrix.shape[0]:
        raise SettingsError(f"The {name} must have shape (D, d) with d from 1 to D, not {tuple(matrix.shape)}.")
    matrix = matrix.detach() if matrix.is_floating_point() else matrix.double()
    directions = matrix / matrix.norm(dim=0)  # so that a short column does not pass for a dependent one
    if not directions.isfinite().all() or torch.linalg.matrix_rank(directions) < matrix.shape[1]:
        raise SettingsError(f"The columns of the {name} must be finite and linearly independent.")
    return orthonormalize(matrix)


def project_tangent(point: Tensor, vector: Tensor) -> Tensor:
    """The orthogonal projection of `vector` on the tangent space at `point`."""
    overlap = point.mT @ vector
    return torch.add(vector, point @ (overlap + overlap.mT), alpha=-0.5)


def geodesic_flow(point: Tensor, velocity: Tensor, time: float) -> tuple[Tensor, Tensor]:
    """Position and velocity after `time` on a geodesic of the Euclidean metric (Byrne and Girolami, 2013)."""
    dim = point.shape[-1]
    if dim == 1:
        speed = velocity.norm(dim=(-2, -1), keepdim=True)
        cos, sin_over_speed = torch.cos(speed * time), time * torch.sinc(speed * time / torch.pi)
        return point * cos + velocity * sin_over_speed, velocity * cos - point * speed.square() * sin_over_speed
    turn = point.mT @ velocity
    identity = torch.eye(dim, dtype=point.dtype, device=point.device).expand_as(turn)
    generator = torch.cat([torch.cat([turn, -velocity.mT @ velocity], -1), torch.cat([identity, turn], -1)], -2)
    moved = torch.cat([point, velocity], -1) @ torch.matrix_exp(time * generator)
    unturn = torch.matrix_exp(-time * turn)
    return moved[..., :dim] @ unturn, moved[..., dim:] @ unturn


def scale_tangent(point: Tensor, vector: Tensor, scales: Tensor) -> Tensor:
    """Project `vector` on the tangent space, and scale each way in which `point` can move.

    :param scales: symmetric `(d, d)`. Entry (j, j) is for column j leaving the span, and entry (j, k) for columns
        j and k turning within it.
    """
    overlap = point.mT @ vector
    leaving = scales.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
    within = torch.addcmul((overlap - overlap.mT) * scales, overlap, leaving, value=-2)
    return torch.add(vector * leaving, point @ within, alpha=0.5)


def scaled_flow(point: Tensor, momentum: Tensor, time: float, scales: Tensor) -> tuple[Tensor, Tensor]:
    """Follow the geodesic whose velocity is the scaled momentum, and carry the momentum along.

    The Euclidean flow turns the columns' velocities into one another, so it cannot give each column a speed of its
    own. A geodesic of the canonical metric can: it is a rotation exp(t (U W' - W U')) of the whole space. Rotating
    the momentum with it is reversible and keeps both volume and kinetic energy, which is all that the acceptance
    step needs. For d = 1 the two flows are the same.
    """
    velocity = scale_tangent(point, momentum, scales)
    lever = time * torch.add(velocity, point @ (point.mT @ velocity), alpha=-0.5)
    # With the generator as X Y', exp(X Y') M = M + X phi(Y' X) Y' M, where phi(A) = (exp(A) - I) / A.
    left, right = torch.cat([lever, -point], -1), torch.cat([point, lever], -1).mT
    both = torch.cat([point, momentum], -1)
    moved = both + left @ (_phi(right @ left) @ (right @ both))
    return moved[..., : point.shape[-1]], moved[..., point.shape[-1] :]


def _phi(matrix: Tensor) -> Tensor:
    """(exp(A) - I) / A, by a Pade approximant and doublings. The rotation that it gives is exactly orthogonal.

    `torch.matrix_exp` would read the norm back to the host, to choose its degree.
    """
    a = matrix / 2**_DOUBLINGS
    identity, square = torch.eye(a.shape[-1], dtype=a.dtype, device=a.device), a @ a
    fourth = square @ square
    even, odd = _PADE[0] * identity, _PADE[1] * identity
    for k, power in enumerate((square, fourth, fourth @ square), 1):
        even, odd = even.add(power, alpha=_PADE[2 * k]), odd.add(power, alpha=_PADE[2 * k + 1])
    phi = torch.linalg.solve_ex(even - a @ odd, 2 * odd)[0]
    for doubling in range(_DOUBLINGS):
        phi = torch.add(phi, phi @ (a @ phi), alpha=2.0 ** (doubling - 1))
    return phi


def qr_gradient(q: Tensor, r: Tensor, q_gradient: Tensor, log_diagonal_gradient: Tensor | None = None) -> Tensor:
    """Carry gradients in Q, and in the logarithm of R's diagonal, back to the matrix Q R (Seeger et al., 2017)."""
    lower = -(q_gradient.mT @ q).tril()
    if log_diagonal_gradient is not None:
        lower.diagonal(dim1=-2, dim2=-1).add_(log_diagonal_gradient)
    pulled = q_gradient + q @ (lower + lower.tril(-1).mT)
    return torch.linalg.solve_triangular(r.mT, pulled, upper=False, left=False)

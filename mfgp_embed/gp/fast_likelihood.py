"""The log marginal likelihood with a hand-written gradient. A test holds it equal to the kernel's autograd.

With alpha = K^-1 y and G = alpha alpha' - K^-1, a change dK changes the log likelihood by sum(G * dK) / 2, so every
gradient is a contraction of G with a block of the kernel. Level i's kernel touches only the rows of level i and
above. All n x n work is done in buffers, since allocating them afresh costs as much as filling them.
"""

import math
from itertools import accumulate

import torch
from torch import Tensor

from mfgp_embed.gp.covariance import same_design
from mfgp_embed.gp.likelihood import AutogradLikelihood, Evaluation, Likelihood, gaussian_log_density
from mfgp_embed.gp.model import Model, normalize_relevance
from mfgp_embed.gp.priors import CONSTANT_VARIANCE, NOISE_FLOOR
from mfgp_embed.gp.runs import Runs

_LOG2_E = math.log2(math.e)  # exp(x) = exp2(x log2(e)), and torch's exp2 takes half the time


def make_likelihood(model: Model, runs: Runs) -> Likelihood:
    """The fastest likelihood that suits the model."""
    return FastLikelihood(model, runs) if model.base_kernels is None else AutogradLikelihood(model, runs)


def _contract(a: Tensor, b: Tensor) -> Tensor:
    return torch.dot(a.reshape(-1), b.reshape(-1))


class _Residual:
    """The linear and Matern 5/2 terms on u = diag(tau) x / sqrt(D). They stand still while the projection moves."""

    def __init__(self, x: Tensor, firsts: list[int]) -> None:
        n = len(x)
        self.firsts = firsts
        self.inner, self.squared, self.distance, self.pull = x.new_empty(4, n, n)
        self.matern = [x.new_empty(n - first, n - first) for first in firsts]
        self.slope = [torch.empty_like(block) for block in self.matern]
        self.total = [torch.empty_like(block) for block in self.matern]

    def update(self, scaled: Tensor, parts: dict[str, Tensor]) -> None:
        self.u = scaled / math.sqrt(scaled.shape[1])
        torch.mm(self.u, self.u.mT, out=self.inner)
        norms = self.inner.diagonal().contiguous()
        torch.add(norms[:, None], norms, out=self.squared).sub_(self.inner, alpha=2).clamp_min_(0)
        torch.sqrt(self.squared, out=self.distance)
        self.linear_scale = torch.exp(2 * parts["log_linear_amplitude"]).tolist()
        self.rate = (math.sqrt(5) * torch.exp(-parts["log_residual_lengthscale"])).tolist()
        log2_scale = 2 * _LOG2_E * parts["log_residual_amplitude"]
        for level, first in enumerate(self.firsts):
            # With r = rate x distance: slope = s (1 + r) exp(-r), and the kernel is slope + s r^2 exp(-r) / 3.
            rate, distance = self.rate[level], self.distance[first:, first:]
            decay = torch.add(log2_scale[level], distance, alpha=-rate * _LOG2_E, out=self.total[level]).exp2_()
            slope = torch.addcmul(decay, decay, distance, value=rate, out=self.slope[level])
            torch.addcmul(slope, decay, self.squared[first:, first:], value=rate * rate / 3, out=self.matern[level])
            torch.add(self.matern[level], self.inner[first:, first:], alpha=self.linear_scale[level], out=decay)

    def backward(self, weighted: list[Tensor], gradients: dict[str, Tensor]) -> Tensor:
        """Fill in the residual's gradients from each level's weighted G, which is used up. Returns that of log tau."""
        pull, row_sums = self.pull.zero_(), torch.zeros_like(self.u[:, 0])
        for level, (first, block) in enumerate(zip(self.firsts, weighted, strict=True)):
            linear, curvature = self.linear_scale[level], self.rate[level] * self.rate[level] / 3
            gradients["log_residual_amplitude"][level] = _contract(block, self.matern[level])
            gradients["log_linear_amplitude"][level] = linear * _contract(block, self.inner[first:, first:])
            pull[first:, first:].add_(block, alpha=linear)
            block.mul_(self.slope[level])  # the kernel's derivative in the squared distance is -curvature slope / 2
            gradients["log_residual_lengthscale"][level] = (
                curvature / 2 * _contract(block, self.squared[first:, first:])
            )
            pull[first:, first:].add_(block, alpha=curvature)
            row_sums[first:].add_(block.sum(1), alpha=curvature)
        return (self.u * (pull @ self.u).addcmul_(row_sums[:, None], self.u, value=-1)).sum(0)


class FastLikelihood:
    """The likelihood of a model with the default RBF kernel."""

    def __init__(self, model: Model, runs: Runs) -> None:
        self.model, self.runs = model, runs
        n, x = len(runs), runs.x
        self._firsts = [0, *accumulate(runs.counts(model.num_levels))][:-1]
        self._is_level = [(runs.levels == level).to(x.dtype) for level in range(model.num_levels)]
        self._ones = x.new_ones(n, 1)
        self._matrix, self._factor, self._g = x.new_empty(3, n, n)
        self._info = runs.levels.new_empty((), dtype=torch.int32)
        self._embedded, self._whole, self._outer, self._weighted = (
            [x.new_empty(n - first, n - first) for first in self._firsts] for _ in range(4)
        )
        self._residual = _Residual(x, self._firsts) if model.residual else None
        self._same = [same_design(x[first:], x[first:]) for first in self._firsts[:-1]] if model.nugget else []
        self._vector: Tensor | None = None
        self._solved: tuple[Tensor, Tensor] | None = None  # the projection that G belongs to, and the value there

    def _hold(self, vector: Tensor) -> None:
        """Compute what depends on the vector alone, unless it has not changed."""
        if self._vector is not None and torch.equal(vector, self._vector):
            return
        model, self._vector, self._solved = self.model, vector.detach().clone(), None
        parts = self._parts = model.unpack(self._vector)
        self._scaled = self.runs.x
        if model.relevance:
            self._relevance = normalize_relevance(parts["log_relevance"])
            self._scaled = self.runs.x * self._relevance
        self._inverse_lengthscale = torch.exp(-parts["log_lengthscale"])
        self._noise = torch.exp(2 * parts["log_noise"])[self.runs.levels]
        self._nugget = torch.exp(2 * parts["log_nugget"]).tolist() if model.nugget else []
        if self._residual:
            self._residual.update(self._scaled, parts)
        if not model.linear_rho:
            self._weigh(parts["rho"] if "rho" in parts else model.rho(vector))

    def _weigh(self, rho: Tensor) -> None:
        """Each level's weights c_i(t) and their outer product, from `(L - 1,)` or `(L - 1, n)` values of rho."""
        self._rho, self._weights = rho, [self._is_level[-1]]
        for level in reversed(range(len(rho))):
            self._weights.insert(0, torch.addcmul(self._is_level[level], rho[level], self._weights[0]))
        for first, weights, outer in zip(self._firsts, self._weights, self._outer, strict=True):
            torch.outer(weights[first:], weights[first:], out=outer)

    def covariance(self, vector: Tensor, projection: Tensor) -> Tensor:
        self._hold(vector)
        self._solved = None
        z = self._z = self._scaled @ projection.detach()
        if self.model.linear_rho:
            self._weigh(torch.addmm(self.model.rho(vector)[:, None], self._parts["rho_slope"], z.mT))
        self._augmented = []
        for level, first in enumerate(self._firsts):
            # log k = log s + a'b - |a|^2 / 2 - |b|^2 / 2 is one product of augmented inputs.
            scaled, ones = z[first:] * self._inverse_lengthscale[level], self._ones[first:]
            half = torch.add(self._parts["log_amplitude"][level], scaled.square().sum(1, keepdim=True), alpha=-0.5)
            left, right = torch.cat([scaled, ones, half], 1), torch.cat([scaled, half, ones], 1)
            self._augmented.append(left[:, :-1])
            block = torch.mm(_LOG2_E * left, right.mT, out=self._embedded[level]).exp2_()
            if self._residual:
                block = torch.add(block, self._residual.total[level], out=self._whole[level])
            if level < len(self._same):
                block = torch.add(block, self._same[level], alpha=self._nugget[level], out=self._whole[level])
            if self.model.constant:
                block = torch.add(block, CONSTANT_VARIANCE, out=self._whole[level])
            if level == 0:
                torch.mul(block, self._outer[0], out=self._matrix)
            else:
                self._matrix[first:, first:].addcmul_(block, self._outer[level])
        self._matrix.diagonal().add_(self._noise + NOISE_FLOOR)
        return self._matrix

    def _factorize(self, vector: Tensor, projection: Tensor) -> Tensor:
        """The log likelihood, leaving G in its buffer. Each block of a sweep begins where the other has just been."""
        self._hold(vector)
        if self._solved is not None and torch.equal(projection, self._solved[0]):
            return self._solved[1]
        # LAPACK wants column-major matrices, and the transpose of a symmetric one is that for free.
        factor, y = self._factor.mT, self.runs.y
        torch.linalg.cholesky_ex(self.covariance(vector, projection).mT, out=(factor, self._info))
        if self._info:
            return y.new_tensor(-math.inf)
        torch.cholesky_inverse(factor, out=self._g.mT)
        # A solve, since multiplying by the inverse loses the digits that the acceptance step needs.
        whitened = torch.linalg.solve_triangular(factor, y[:, None], upper=False)
        alpha = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)[:, 0]
        self._g.addr_(alpha, alpha, beta=-1)
        self._solved = projection.clone(), gaussian_log_density(factor, whitened.square().sum())
        return self._solved[1]

    @torch.no_grad()
    def __call__(self, vector: Tensor, projection: Tensor, projection_only: bool = False) -> Evaluation:
        value = self._factorize(vector, projection)
        if not math.isfinite(value):
            return Evaluation.failed(vector, projection)
        return Evaluation(value.clone(), *self._backward(self._g, projection, projection_only))

    def _backward(self, g: Tensor, projection: Tensor, projection_only: bool) -> tuple[Tensor, Tensor]:
        model, z_gradient = self.model, torch.zeros_like(self._z)
        gradient = g.new_zeros(model.size)
        gradients = {} if projection_only else model.unpack(gradient)
        for level, first in enumerate(self._firsts):
            weighted = torch.mul(g[first:, first:], self._outer[level], out=self._weighted[level])
            scratch = self._matrix.view(-1)[: weighted.numel()].view_as(weighted)
            augmented = self._augmented[level]
            sums = (
                augmented.mT @ torch.mul(weighted, self._embedded[level], out=scratch)
            ).mT  # BLAS's faster way round
            pull = torch.addcmul(sums[:, :-1], sums[:, -1:], augmented[:, :-1], value=-1)
            z_gradient[first:].addcmul_(pull, self._inverse_lengthscale[level])
            if gradients:
                gradients["log_amplitude"][level] = sums[:, -1].sum()
                gradients["log_lengthscale"][level] = -(pull * augmented[:, :-1]).sum(0)
                if level < len(self._same):
                    gradients["log_nugget"][level] = self._nugget[level] * _contract(weighted, self._same[level])
        if model.num_levels > 1 and (model.linear_rho or "rho" in gradients):
            by_row = self._rho_gradient(g)
            if model.linear_rho:
                z_gradient.addmm_(by_row.mT, self._parts["rho_slope"])
            if "rho" in gradients:
                gradients["rho"].copy_(by_row.sum(1))
            if "rho_slope" in gradients:
                gradients["rho_slope"].copy_(by_row @ self._z)
        projection_gradient = self._scaled.mT @ z_gradient
        if gradients:
            gradients["log_noise"].copy_(torch.stack(self._is_level) @ (g.diagonal() * self._noise))
            by_input = (projection_gradient * projection).sum(1)
            if self._residual:
                by_input += self._residual.backward(self._weighted, gradients)
            if model.relevance:
                gradients["log_relevance"].copy_(by_input - self._relevance.square() * by_input.mean())
        return gradient, projection_gradient

    def _rho_gradient(self, g: Tensor) -> Tensor:
        """`(L - 1, n)`: back through c_i = [t = i] + rho_i c_(i+1), which only rows above level i feel."""
        blocks = self._whole if self.model.residual or self.model.constant or self._same else self._embedded
        weight_gradient, by_row = torch.zeros_like(self.runs.y), []
        for level, (first, above) in enumerate(zip(self._firsts, self._firsts[1:], strict=False)):
            product = g[above:, first:] * blocks[level][above - first :]
            weight_gradient[above:].addmv_(product, self._weights[level][first:])
            by_row.append(weight_gradient * self._weights[level + 1])
            weight_gradient *= self._rho[level]
        return torch.stack(by_row)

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
from mfgp_embed.gp.fast_residual import LOG2_E, Residual, contract
from mfgp_embed.gp.inverse import factorize_and_invert
from mfgp_embed.gp.likelihood import AutogradLikelihood, Evaluation, Likelihood, gaussian_log_density
from mfgp_embed.gp.model import Model, normalize_relevance
from mfgp_embed.gp.priors import CONSTANT_VARIANCE, NOISE_FLOOR
from mfgp_embed.gp.runs import Runs


def make_likelihood(model: Model, runs: Runs) -> Likelihood:
    """The fastest likelihood that suits the model."""
    return FastLikelihood(model, runs) if model.base_kernels is None else AutogradLikelihood(model, runs)


class FastLikelihood:
    """The likelihood of a model with the default RBF kernel."""

    def __init__(self, model: Model, runs: Runs) -> None:
        self.model, self.runs = model, runs
        n, x = len(runs), runs.x
        self._firsts = [0, *accumulate(runs.counts(model.num_levels))][:-1]
        self._is_level = [(runs.levels == level).to(x.dtype) for level in range(model.num_levels)]
        self._ones = x.new_ones(n, 1)
        self._matrix, self._rest, self._g = x.new_empty(3, n, n)
        self._embedded, self._still, self._outer, self._weighted = (
            [x.new_empty(n - first, n - first) for first in self._firsts] for _ in range(4)
        )
        self._residual = Residual(x, self._firsts, self._still) if model.residual else None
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
        for level, still in enumerate(self._still):
            if not self._residual:
                still.fill_(CONSTANT_VARIANCE * model.constant)
            elif model.constant:
                still.add_(CONSTANT_VARIANCE)
            if level < len(self._same):
                still.add_(self._same[level], alpha=self._nugget[level])
        if not model.linear_rho:
            self._weigh(parts["rho"] if "rho" in parts else model.rho(vector))

    def _weigh(self, rho: Tensor) -> None:
        """From `(L - 1,)` or `(L - 1, n)` values of rho: each level's weights c_i(t), and K without the embedding."""
        self._rho, self._weights = rho, [self._is_level[-1]]
        for level in reversed(range(len(rho))):
            self._weights.insert(0, torch.addcmul(self._is_level[level], rho[level], self._weights[0]))
        for first, weights, outer in zip(self._firsts, self._weights, self._outer, strict=True):
            torch.outer(weights[first:], weights[first:], out=outer)
        torch.mul(self._still[0], self._outer[0], out=self._rest).diagonal().add_(self._noise + NOISE_FLOOR)
        for first, still, outer in zip(self._firsts[1:], self._still[1:], self._outer[1:], strict=True):
            self._rest[first:, first:].addcmul_(still, outer)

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
            block = torch.mm(LOG2_E * left, right.mT, out=self._embedded[level]).exp2_()
            if level == 0:
                torch.addcmul(self._rest, block, self._outer[0], out=self._matrix)
            else:
                self._matrix[first:, first:].addcmul_(block, self._outer[level])
        return self._matrix

    def _factorize(self, vector: Tensor, projection: Tensor) -> Tensor:
        """The log likelihood, leaving G in its buffer. Each block of a sweep begins where the other has just been."""
        self._hold(vector)
        if self._solved is not None and torch.equal(projection, self._solved[0]):
            return self._solved[1]
        factor, y = factorize_and_invert(self.covariance(vector, projection), self._g), self.runs.y
        if factor is None:
            return y.new_tensor(-math.inf)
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
            block, weights, augmented = g[first:, first:], self._weights[level][first:, None], self._augmented[level]
            product = torch.mul(
                block, self._embedded[level], out=self._matrix.view(-1)[: block.numel()].view(block.shape)
            )
            sums = weights * ((weights * augmented).mT @ product).mT  # BLAS's faster way round
            pull = torch.addcmul(sums[:, :-1], sums[:, -1:], augmented[:, :-1], value=-1)
            z_gradient[first:].addcmul_(pull, self._inverse_lengthscale[level])
            if gradients:
                if self._residual or level < len(self._same):
                    torch.mul(block, self._outer[level], out=self._weighted[level])
                gradients["log_amplitude"][level] = sums[:, -1].sum()
                gradients["log_lengthscale"][level] = -(pull * augmented[:, :-1]).sum(0)
                if level < len(self._same):
                    gradients["log_nugget"][level] = self._nugget[level] * contract(
                        self._weighted[level], self._same[level]
                    )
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
        weight_gradient, by_row = torch.zeros_like(self.runs.y), []
        for level, (first, above) in enumerate(zip(self._firsts, self._firsts[1:], strict=False)):
            rows = slice(above - first, None)
            product = torch.add(self._embedded[level][rows], self._still[level][rows]).mul_(g[above:, first:])
            weight_gradient[above:].addmv_(product, self._weights[level][first:])
            by_row.append(weight_gradient * self._weights[level + 1])
            weight_gradient *= self._rho[level]
        return torch.stack(by_row)

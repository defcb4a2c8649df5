"""The residual's part of the hand-written likelihood: its matrices, and its share of the gradient."""

import math

import torch
from torch import Tensor

LOG2_E = math.log2(math.e)  # exp(x) = exp2(x log2(e)), and torch's exp2 takes half the time


def contract(a: Tensor, b: Tensor) -> Tensor:
    """sum(a * b)."""
    return torch.dot(a.reshape(-1), b.reshape(-1))


class Residual:
    """The linear and Matern 5/2 terms on u = diag(tau) x / sqrt(D). They stand still while the projection moves."""

    def __init__(self, x: Tensor, firsts: list[int], total: list[Tensor]) -> None:
        n = len(x)
        self.firsts, self.total = firsts, total  # `update` writes each level's sum of both terms there
        self.inner, self.squared, self.distance, self.pull = x.new_empty(4, n, n)
        self.matern = [x.new_empty(n - first, n - first) for first in firsts]
        self.slope = [torch.empty_like(block) for block in self.matern]

    def update(self, scaled: Tensor, parts: dict[str, Tensor]) -> None:
        self.u = scaled / math.sqrt(scaled.shape[1])
        torch.mm(self.u, self.u.mT, out=self.inner)
        norms = self.inner.diagonal().contiguous()
        torch.add(norms[:, None], norms, out=self.squared).sub_(self.inner, alpha=2).clamp_min_(0)
        torch.sqrt(self.squared, out=self.distance)
        self.linear_scale = torch.exp(2 * parts["log_linear_amplitude"]).tolist()
        self.rate = (math.sqrt(5) * torch.exp(-parts["log_residual_lengthscale"])).tolist()
        log2_scale = 2 * LOG2_E * parts["log_residual_amplitude"]
        for level, first in enumerate(self.firsts):
            # With r = rate x distance: slope = s (1 + r) exp(-r), and the kernel is slope + s r^2 exp(-r) / 3.
            rate, distance = self.rate[level], self.distance[first:, first:]
            decay = torch.add(log2_scale[level], distance, alpha=-rate * LOG2_E, out=self.total[level]).exp2_()
            slope = torch.addcmul(decay, decay, distance, value=rate, out=self.slope[level])
            torch.addcmul(slope, decay, self.squared[first:, first:], value=rate * rate / 3, out=self.matern[level])
            torch.add(self.matern[level], self.inner[first:, first:], alpha=self.linear_scale[level], out=decay)

    def backward(self, weighted: list[Tensor], gradients: dict[str, Tensor]) -> Tensor:
        """Fill in the residual's gradients from each level's weighted G, which is used up. Returns that of log tau."""
        pull, row_sums = self.pull.zero_(), torch.zeros_like(self.u[:, 0])
        for level, (first, block) in enumerate(zip(self.firsts, weighted, strict=True)):
            linear, curvature = self.linear_scale[level], self.rate[level] * self.rate[level] / 3
            gradients["log_residual_amplitude"][level] = contract(block, self.matern[level])
            gradients["log_linear_amplitude"][level] = linear * contract(block, self.inner[first:, first:])
            pull[first:, first:].add_(block, alpha=linear)
            block.mul_(self.slope[level])  # the kernel's derivative in the squared distance is -curvature slope / 2
            gradients["log_residual_lengthscale"][level] = curvature / 2 * contract(block, self.squared[first:, first:])
            pull[first:, first:].add_(block, alpha=curvature)
            row_sums[first:].add_(block.sum(1), alpha=curvature)
        return (self.u * (pull @ self.u).addcmul_(row_sums[:, None], self.u, value=-1)).sum(0)

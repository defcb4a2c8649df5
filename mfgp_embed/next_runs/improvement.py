"""How much a normal value is expected to improve on the best so far, in logarithms that never underflow.

With several objectives, the improvement is the gain in the volume that the front dominates. The region that is not
dominated is cut into cells, and since the objectives are independent, each cell's share is a product over them.
"""

import math
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.special import erfcx, log_ndtr, ndtr

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# In standard deviations. Beyond the first, exact forms cancel, and their limits are right to 1e-5. A window narrower
# than the second would be lost to rounding in a second difference.
_FAR, _NARROWEST = 1e3, 1e-3
_NOTHING = -1e100  # the logarithm of an empty cell's volume; -inf would give NaN gradients
_ELEMENTS_AT_A_TIME = 2**20


class Aim(NamedTuple):
    """The value is to be high (`sign` 1), low (`sign` -1), or near `target` if there is one."""

    sign: float = 1.0
    target: float | None = None

    def merit(self, value: Any) -> Any:
        """Of a tensor or an array. Higher is better."""
        return self.sign * value if self.target is None else -abs(value - self.target)

    def log_improvement(self, mean: Tensor, sd: Tensor, best: Tensor) -> Tensor:
        """log E max(merit - best, 0)."""
        centre = self.merit(mean) / sd
        if self.target is None:
            return sd.log() + _log_ramp(centre - best / sd)
        # The improvement is a tent over the target, which is a second difference of ramps.
        width = (-best / sd).clamp_min(_NARROWEST)
        near, middle, far = (_log_ramp(centre + shift) for shift in (width, 0, -width))
        share = 1 - 2 * (middle - near).exp() + (far - near).exp()
        return sd.log() + near + share.clamp_min(torch.finfo(sd.dtype).eps).log()

    def log_chance(self, mean: Tensor, sd: Tensor, best: Tensor) -> Tensor:
        """log P(merit > best)."""
        merit = self.merit(mean)
        return log_ndtr((merit - best) / sd) if self.target is None else log_between(merit, sd, best, -best)


class Front:
    """The `(S, n, M)` merits of feasible runs in each of S scenarios, above a `(M,)` reference point."""

    def __init__(self, aims: Collection[Aim], merits: Tensor, reference: Tensor) -> None:
        merits = torch.cat([reference.expand(len(merits), 1, -1), merits.maximum(reference)], 1)
        if len(aims) == 1:
            lower = merits.amax(1, keepdim=True)
            upper = torch.full_like(lower, torch.inf)
        else:  # BoTorch is imported only for several objectives, since importing it changes GPyTorch's settings.
            from botorch.utils.multi_objective.box_decompositions.non_dominated import FastNondominatedPartitioning

            cells = [FastNondominatedPartitioning(reference, own).get_hypercell_bounds() for own in merits]
            lower, upper = pad_sequence([own.transpose(0, 1) for own in cells]).transpose(0, 2)
        self._aims, self._lower, self._upper = aims, lower, upper  # (S, cells, M)

    def log_sum(self, tail: Callable[[Aim, Tensor, Tensor, Tensor], Tensor], mean: Tensor, sd: Tensor) -> Tensor:
        """`(m, S)` the log expected gain or log chance of any, as `tail` is `Aim.log_improvement` or `Aim.log_chance`.

        :param mean: `(m, S, K)`, with the objectives first, and `sd` is `(m, 1, K)`.
        """
        rows, parts = max(_ELEMENTS_AT_A_TIME // self._lower.numel(), 1), []
        for means, sds in zip(mean.split(rows), sd.split(rows), strict=True):
            total = torch.where((self._upper > self._lower).all(-1), 0.0, mean.new_tensor(_NOTHING))
            for k, aim in enumerate(self._aims):
                above = partial(tail, aim, means[..., k, None], sds[..., k, None])
                share, upper = above(self._lower[..., k]), self._upper[..., k]
                if (bounded := upper.isfinite()).any():
                    share = _log_difference(share, above(upper.where(bounded, 0.0))).where(bounded, share)
                total = total + share
            parts.append(total.logsumexp(-1))
        return torch.cat(parts)


def non_dominated(merits: Tensor) -> Tensor:
    """`(..., n)` whether no other of `(..., n, M)` points is as good in every merit and better in one."""
    if not merits.numel():
        return merits[..., 0].bool()
    if merits.shape[-1] == 1:
        return merits[..., 0] == merits.amax(-2)
    from botorch.utils.multi_objective.pareto import is_non_dominated

    return is_non_dominated(merits, deduplicate=False)


def log_between(mean: Tensor, sd: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """log P(lower < N(mean, sd^2) < upper) for finite limits, from the tail in which it does not cancel."""
    near, far = torch.minimum(mean - lower, upper - mean) / sd, torch.maximum(mean - lower, upper - mean) / sd
    return _log_difference(log_ndtr(near), log_ndtr(-far.clamp_max(_FAR))).where(far < _FAR, log_ndtr(near))


def _log_difference(first: Tensor, second: Tensor) -> Tensor:
    return first + (-(second - first).clamp_max(-torch.finfo(first.dtype).eps).expm1()).log()


def _log_ramp(z: Tensor) -> Tensor:
    """log E max(z + N(0, 1), 0) = log(phi(z) + z Phi(z)). Each branch sees only arguments that it is finite at."""
    high, low = z.clamp_min(-1), (-z).clamp_min(1)
    direct = ((-high.square() / 2 - _LOG_ROOT_TWO_PI).exp() + high * ndtr(high)).log()
    middle = low.clamp_max(_FAR)
    mills = math.sqrt(math.pi / 2) * erfcx(middle / math.sqrt(2))
    tail = torch.where(low < _FAR, torch.log1p(-middle * mills), -2 * low.log())
    return torch.where(z > -1, direct, tail - low.square() / 2 - _LOG_ROOT_TWO_PI)

"""How much a normal value is expected to improve on the best so far, in logarithms that never underflow."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.special import erfcx, ndtr

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Beyond this many standard deviations the exact form cancels, and its limit is right to 1e-5.
_FAR = 1e3
# A window narrower than this many standard deviations would be lost to rounding in a second difference.
_NARROWEST = 1e-3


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

    def chance(self, mean: Tensor, sd: Tensor, best: Tensor) -> Tensor:
        """The probability that the merit is above `best`."""
        above = ndtr((self.merit(mean) - best) / sd)
        return above if self.target is None else above - ndtr((self.merit(mean) + best) / sd)


def _log_ramp(z: Tensor) -> Tensor:
    """log E max(z + N(0, 1), 0) = log(phi(z) + z Phi(z)). Each branch sees only arguments that it is finite at."""
    high, low = z.clamp_min(-1), (-z).clamp_min(1)
    direct = ((-high.square() / 2 - _LOG_ROOT_TWO_PI).exp() + high * ndtr(high)).log()
    middle = low.clamp_max(_FAR)
    mills = math.sqrt(math.pi / 2) * erfcx(middle / math.sqrt(2))
    tail = torch.where(low < _FAR, torch.log1p(-middle * mills), -2 * low.log())
    return torch.where(z > -1, direct, tail - low.square() / 2 - _LOG_ROOT_TWO_PI)

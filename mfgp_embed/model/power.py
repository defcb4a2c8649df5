"""A learned power of each column. It holds the identity, at 1, and for positive values the logarithm, at 0.

A column without negative values takes Box and Cox's transform, and any other takes Yeo and Johnson's on its
standardised values. Both are g = (exp(p l) - 1) / p, for a logarithm l of the value and an exponent p. Beyond two knees
g goes on as a straight line, so that it maps the whole line to itself and a normal value's way back has finite moments.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, Self

import torch
from torch import Tensor

from mfgp_embed.model.parameters import Parameter, Sizes, Values
from mfgp_embed.model.transform import FARTHEST, Map, Transform
from mfgp_embed.tune import T

# The knees of a positive column lie at least these factors beyond its least and its greatest value. A column that
# spans decades is likely to be asked about further ones, so the factor is also at least the ratio of that value to the
# median, to this power.
_BELOW, _ABOVE, _REACH = {"input": 2.0, "output": 10.0}, 1.5, T("reach", 0.4)
# The prior of the power that a transform's positive columns have in common.
_SHARED_MEAN, _SHARED_SD = T("pmean", 0.6), 0.6
# The scale of each column's own offset from that, or from 1 if it has negative values.
_OFFSET = {"input": T("inoff", 0.15), "output": T("outoff", 0.1)}
_REFERENCE_VALUES = 24
# This is added to p, since g divides by it. Any less, and rounding would swamp the gradient at the logarithm.
_LEAST_EXPONENT = 1e-9


@dataclass(frozen=True, eq=False)
class PowerMap(Map):
    """shift + factor g."""

    origin: Tensor  # where l is zero in a positive column; 0 marks a signed one
    lower: Tensor
    upper: Tensor
    power: Tensor
    shift: Tensor
    factor: Tensor

    is_affine: ClassVar[bool] = False

    def _logarithm(self, raw: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """l and p at values between the knees, and dl/ds for the standardised values s."""
        positive, standard = self.origin > 0, (raw - self.centre) * self.gain
        falls = (standard < 0) & ~positive
        sign = torch.where(falls, -1.0, 1.0)
        base = torch.where(positive, raw / self.origin.where(positive, 1.0), 1 + sign * standard)
        rate = torch.where(positive, self.origin * self.gain, 1.0) * base
        return sign * base.log(), self.power + (sign - 1) + _LEAST_EXPONENT, rate.reciprocal()

    def _parts(self, raw: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The values, p l, and dl/ds."""
        inside = raw.clamp(self.lower, self.upper)
        logarithm, exponent, rate = self._logarithm(inside)
        product, beyond = exponent * logarithm, rate * ((raw - inside) * self.gain).clamp(-FARTHEST, FARTHEST)
        grown = product.expm1()
        g = torch.addcmul(beyond, grown, exponent.reciprocal() + beyond)
        return torch.addcmul(self.shift, self.factor, g), product, rate

    def __call__(self, raw: Tensor) -> Tensor:
        return self._parts(raw)[0]

    def with_log_slope(self, raw: Tensor) -> tuple[Tensor, Tensor]:
        values, product, rate = self._parts(raw)
        return values, product + (self.factor * rate).log()

    def inverse(self, values: Tensor) -> Tensor:
        (low, low_slope), (high, high_slope) = self.with_log_slope(self.lower), self.with_log_slope(self.upper)
        inside = values.clamp(low, high)
        g, positive = (inside - self.shift) / self.factor, self.origin > 0
        sign = torch.where((g < 0) & ~positive, -1.0, 1.0)
        exponent = self.power + (sign - 1) + _LEAST_EXPONENT
        logarithm = (exponent * g).clamp_min(-1 + 1e-16).log1p() / exponent
        base = (sign * logarithm).exp()
        raw = torch.where(positive, self.origin * base, self.centre + sign * (base - 1) / self.gain)
        slope = torch.where(values < low, (-low_slope).exp(), (-high_slope).exp()) / self.gain
        return torch.addcmul(raw.clamp(self.lower, self.upper), values - inside, slope)


@dataclass(frozen=True, eq=False)
class PowerTransform(Transform):
    """Whatever the powers, each column's reference values keep the mean and spread that standardising gives them.

    :param reference: `(k, columns)` values spread like the runs'.
    :param fixed: each column's power if it is given, and NaN if it is learned.
    :param start: each column's power at the start of a search.
    """

    side: Literal["input", "output"]
    origin: Tensor
    lower: Tensor
    upper: Tensor
    reference: Tensor
    fixed: Tensor
    start: Tensor

    @classmethod
    def of(cls, side: Literal["input", "output"], columns: list[Tensor], affine: Transform, fixed: Tensor) -> Self:
        """The transform of each column's values in the runs. One that is learned or logged must vary."""
        rows = []
        for values, power in zip(columns, fixed.tolist(), strict=True):
            ordered = values.sort().values
            ranks = torch.linspace(0, len(values) - 1, _REFERENCE_VALUES, device=values.device).round().long()
            origin, lower, upper = ordered.new_zeros(()), ordered[0], ordered[-1]
            if lower >= 0 and upper > 0 and power != 1:
                above_zero = ordered[ordered > 0]
                origin = above_zero.median()
                lower = above_zero[0] / ((origin / above_zero[0]) ** _REACH).clamp_min(_BELOW[side])
                upper = upper * ((upper / origin) ** _REACH).clamp_min(_ABOVE)
                if power == 0 and side == "output":  # its way back must stay positive
                    lower = lower * 1e-100
            rows.append((origin, lower, upper, ordered[ranks]))
        origin, lower, upper, reference = (torch.stack(each, -1) for each in zip(*rows, strict=True))
        plain = cls(affine.centre, affine.gain, side, origin, lower, upper, reference, fixed, fixed)
        return cls(affine.centre, affine.gain, side, origin, lower, upper, reference, fixed, plain._most_symmetric())

    def _most_symmetric(self) -> Tensor:
        """The power from 0 to 1 that leaves each positive column least skewed, as a design in logarithms suggests."""
        powers = torch.linspace(1, 0, 5, dtype=self.centre.dtype, device=self.centre.device)
        g = self.at_powers(powers[:, None].expand(-1, len(self.centre))).indexed(lambda each: each.unsqueeze(-2))
        values = g(self.reference)
        skewness = (values - values.mean(1, keepdim=True)).pow(3).mean(1).abs()
        return powers[(skewness + 0.2 * (1 - powers[:, None])).argmin(0)].where(self.origin > 0, 1.0)

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        learned = self.fixed.isnan()
        if not learned.any():
            return []
        positive = learned & (self.origin > 0)
        shared = float(self.start[positive].mean()) if positive.any() else _SHARED_MEAN
        start = torch.asinh((self.start - shared) / _OFFSET[self.side]).where(positive, 0.0)
        axes, of_inputs = sizes.axes("input" if self.side == "input" else "level"), self.side == "input"
        return [
            Parameter(f"{self.side}_power_mean", {}, _SHARED_MEAN, _SHARED_SD, shared, False, shared=of_inputs),
            Parameter(f"{self.side}_power_offset", axes, 0.0, 1.0, start, False, shared=of_inputs),
        ]

    def powers(self, values: Values) -> Tensor:
        """`(..., columns)`. The sinh gives the offsets heavy tails, so that one column can part from the rest."""
        if f"{self.side}_power_mean" not in values:
            return self.fixed
        centre = values[f"{self.side}_power_mean"].unsqueeze(-1).where(self.origin > 0, 1.0)
        learned = centre.add(values[f"{self.side}_power_offset"].sinh(), alpha=_OFFSET[self.side])
        return learned.where(self.fixed.isnan(), self.fixed)

    def __call__(self, values: Values) -> Map:
        return self.at_powers(self.powers(values))

    def _bare(self, power: Tensor) -> PowerMap:
        zeros = torch.zeros_like(self.centre)
        return PowerMap(self.centre, self.gain, self.origin, self.lower, self.upper, power, zeros, zeros + 1)

    @cached_property
    def _targets(self) -> tuple[Tensor, ...]:
        """The reference values' l and their exponents' offsets from the power, then their standardised mean and sd."""
        inside = self.reference.clamp(self.lower, self.upper)
        logarithm, offset, _ = self._bare(torch.zeros_like(self.centre))._logarithm(inside)
        standard = self.affine(inside)
        return logarithm, offset, standard.mean(0), standard.std(0, correction=0)

    def at_powers(self, power: Tensor) -> PowerMap:
        """The map at `(..., columns)` powers."""
        logarithm, offset, mean, sd = self._targets
        exponent = power.unsqueeze(-2) + offset + _LEAST_EXPONENT
        variance, centre = torch.var_mean((exponent * logarithm).expm1() / exponent, -2, correction=0)
        # A column whose reference values are all equal is only standardised.
        factor = (sd * (variance + (sd == 0)).rsqrt()).where(sd > 0, 1.0)
        shift = torch.addcmul(mean, factor, centre, value=-1)
        return PowerMap(self.centre, self.gain, self.origin, self.lower, self.upper, power, shift, factor)

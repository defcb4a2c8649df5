"""A learned power of each column. It holds the identity, at 1, and for positive values the logarithm, at 0.

A column without negative values takes Box and Cox's transform, and any other takes Yeo and Johnson's on its
standardised values. Both are g = (exp(p l) - 1) / p, for a logarithm l of the value and an exponent p. Beyond two knees
g goes on as a straight line, so that it maps the whole line to itself and a normal value's way back has finite moments.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple, Self

import torch
from torch import Tensor

from mfgp_embed.model.parameters import Parameter, Sizes, Values
from mfgp_embed.model.transform import FARTHEST, Map, Transform

# The knees of a positive column lie at least these factors beyond its least and its greatest value. A column that
# spans decades is likely to be asked about further ones, so the factor is also at least the ratio of that value to the
# median, to this power. An output's upper knee begins at its greatest value: see `reaching`.
_BELOW, _ABOVE, _REACH = {"input": 2.0, "output": 10.0}, 1.5, 0.4
# An input is shrunk until its values lie within this many units of their mean. One that is zero in nearly all runs
# would otherwise give its few other runs a huge prior variance.
_FARTHEST_INPUT = 3.0
# The prior of the power that a transform's positive columns have in common.
_SHARED_MEAN, _SHARED_SD = 0.6, 0.6
# The scale of each column's own offset from that, and of a signed column's offset from 1.
_OFFSET = {"input": 0.15, "output": 0.1}
_SIGNED_OFFSET = {"input": 0.06, "output": 0.1}
# The prior sd of an offset is this share of the usual at the top level, whose few runs would otherwise take a power
# that fits them alone and extrapolates badly. Several cheap levels part more easily, so that a poor one that follows
# a power law does not impose its logarithm on the others.
_TOP_LEVEL_SD, _SEVERAL_CHEAP_SD = 0.6, 1.8
_REFERENCE_VALUES = 24
# This is added to p, since g divides by it. Any less, and rounding would swamp the gradient at the logarithm.
_LEAST_EXPONENT = 1e-9


class _Logarithms(NamedTuple):
    """What g needs of some values, whatever the power."""

    logarithm: Tensor  # l, at the nearest value between the knees
    offset: Tensor  # p less the power
    rate: Tensor  # dl/ds there, for the standardised values s
    beyond: Tensor | None  # that times the distance in s beyond the knee; `None` if no value lies there
    least: Tensor  # the least p l that the straight line's slope may be taken at


def _logarithms(columns: "PowerMap | PowerTransform", raw: Tensor) -> _Logarithms:
    inside, positive, gain = raw.clamp(columns.lower, columns.upper), columns.origin > 0, columns.gain
    # A positive column has no sign to flip, and a signed one has the base 1 + |s|.
    unit = columns.origin.reciprocal().where(positive, gain)
    standard = (inside - columns.centre.where(~positive, 0.0)) * unit
    sign = torch.ones_like(standard).copysign(standard.detach())
    base = torch.addcmul(~positive, sign, standard)
    rate = (unit / gain).where(positive, 1.0) / base
    beyond = rate * ((raw - inside) * gain).clamp(-FARTHEST, FARTHEST)
    # A power above 1 is nearly flat towards zero, and its tangent there would blow up the way back. So the line below a
    # positive column is at least as steep as the transform is at the median.
    logarithm = sign * base.log()
    least = logarithm.where(positive & (beyond < 0), -math.inf)
    return _Logarithms(logarithm, sign - (1 - _LEAST_EXPONENT), rate, beyond, least)


def _prepared(columns: "PowerMap | PowerTransform", raw: Tensor) -> _Logarithms:
    """For values that are used many times. Nearly always they lie between the knees, which halves the work of g."""
    found = _logarithms(columns, raw)
    return found if found.beyond is not None and found.beyond.any() else found._replace(beyond=None)


def _g(values: _Logarithms, power: Tensor) -> tuple[Tensor, Tensor]:
    """g, and the logarithm of its slope in l."""
    exponent = power + values.offset
    product = exponent * values.logarithm
    if values.beyond is None:
        return product.expm1() / exponent, product
    log_slope = product.maximum(values.least)
    return torch.addcmul(product.expm1() / exponent, log_slope.exp(), values.beyond), log_slope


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

    def prepare(self, raw: Tensor) -> _Logarithms:
        return _prepared(self, raw)

    def __call__(self, raw: Tensor, prepared: _Logarithms | None = None) -> Tensor:
        return torch.addcmul(self.shift, self.factor, _g(prepared or _logarithms(self, raw), self.power)[0])

    def with_log_slope(self, raw: Tensor, prepared: _Logarithms | None = None) -> tuple[Tensor, Tensor]:
        logarithms = prepared or _logarithms(self, raw)
        g, log_slope = _g(logarithms, self.power)
        return torch.addcmul(self.shift, self.factor, g), log_slope + (self.factor * logarithms.rate).log()

    def inverse(self, values: Tensor) -> Tensor:
        low, (high, high_slope) = self(self.lower), self.with_log_slope(self.upper)
        low_slope = self.with_log_slope(self.lower - self.lower.abs() - 1 / self.gain)[1]
        inside = values.clamp(low, high)
        g, positive = (inside - self.shift) / self.factor, self.origin > 0
        sign = torch.ones_like(g).where((g >= 0) | positive, -1.0)
        exponent = self.power + (sign - 1) + _LEAST_EXPONENT
        logarithm = (exponent * g).clamp_min(-1 + 1e-16).log1p() / exponent
        base = (sign * logarithm).exp()
        raw = torch.where(positive, self.origin * base, self.centre + sign * (base - 1) / self.gain)
        slope = torch.where(values < low, (-low_slope).exp(), (-high_slope).exp()) / self.gain
        raw = torch.addcmul(raw.clamp(self.lower, self.upper), values - inside, slope)
        # A logged output's lower knee lies a hundred decades down, and the line beyond it must not cross zero.
        return raw.maximum(self.lower.where(positive & (self.lower < 1e-90 * self.origin), -torch.inf))


@dataclass(frozen=True, eq=False)
class PowerTransform(Transform):
    """Whatever the powers, each column's reference values keep the mean and spread that standardising gives them.

    :param reference: `(k, columns)` values spread like the runs'.
    :param fixed: each column's power if it is given, and NaN if it is learned.
    :param start: each column's power at the start of a search.
    :param tied: give all the signed columns the power of the last one. Standardising has removed their units and
        offsets, so a power of its own would only let a level of few runs fit their chance skew.
    """

    side: Literal["input", "output"]
    origin: Tensor
    lower: Tensor
    upper: Tensor
    reference: Tensor
    fixed: Tensor
    start: Tensor
    tied: bool = False

    @classmethod
    def of(cls, side: Literal["input", "output"], columns: list[Tensor], affine: Transform, fixed: Tensor) -> Self:
        """The transform of each column's values in the runs. One that is learned or logged must vary."""
        rows = []
        for values, power in zip(columns, fixed.tolist(), strict=True):
            ordered = values.sort().values
            ranks = (
                torch.linspace(0, len(values) - 1, _REFERENCE_VALUES, dtype=values.dtype, device=values.device)
                .round()
                .long()
            )
            origin, lower, upper = ordered.new_zeros(()), ordered[0], ordered[-1]
            if lower >= 0 and upper > 0 and power != 1:
                above_zero = ordered[ordered > 0]
                origin = above_zero.median()
                lower = above_zero[0] / ((origin / above_zero[0]) ** _REACH).clamp_min(_BELOW[side])
                if power == 0 and side == "output":  # its way back must stay positive
                    lower = lower * 1e-100
            rows.append((origin, lower, upper, ordered[ranks]))
        origin, lower, upper, reference = (torch.stack(each, -1) for each in zip(*rows, strict=True))
        plain = cls(affine.centre, affine.gain, side, origin, lower, upper, reference, fixed, fixed, side == "output")
        plain = replace(plain, start=plain._most_symmetric())
        return plain.reaching(1.0) if side == "input" else plain

    def reaching(self, share: float) -> Self:
        """The transform with the upper knees of its positive columns moved out, by this share of the most."""
        ratio = ((self.upper / self.origin) ** _REACH).clamp_min(_ABOVE).where(self.origin > 0, 1.0)
        return replace(self, upper=self.upper * ratio**share)

    def _most_symmetric(self) -> Tensor:
        """The power from 0 to 1 that leaves each positive column least skewed, as a design in logarithms suggests."""
        powers = torch.linspace(1, 0, 5, dtype=self.centre.dtype, device=self.centre.device)
        skewness = _scores(self._reference_at(powers[:, None])).pow(3).mean(1).abs()
        return powers[(skewness + 0.2 * (1 - powers[:, None])).argmin(0)].where(self.origin > 0, 1.0)

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        learned = self.fixed.isnan()
        if not learned.any():
            return []
        positive = learned & (self.origin > 0)
        shared = float(self.start[positive].mean()) if positive.any() else _SHARED_MEAN
        start = torch.asinh((self.start - shared) / _OFFSET[self.side]).where(positive, 0.0)
        axes, of_inputs = sizes.axes("input" if self.side == "input" else "level"), self.side == "input"
        cheap = [_SEVERAL_CHEAP_SD if sizes.levels > 2 else 1.0] * (sizes.levels - 1)
        sd = 1.0 if of_inputs or not cheap else [*cheap, _TOP_LEVEL_SD]
        return [
            Parameter(f"{self.side}_power_mean", {}, _SHARED_MEAN, _SHARED_SD, shared, False, shared=of_inputs),
            Parameter(f"{self.side}_power_offset", axes, 0.0, sd, start, False, shared=of_inputs),
        ]

    def powers(self, values: Values) -> Tensor:
        """`(..., columns)`. The sinh gives the offsets heavy tails, so that one column can part from the rest."""
        if f"{self.side}_power_mean" not in values:
            return self.fixed
        centre = values[f"{self.side}_power_mean"].unsqueeze(-1).where(self.origin > 0, 1.0)
        scale = torch.full_like(self.origin, _OFFSET[self.side]).where(self.origin > 0, _SIGNED_OFFSET[self.side])
        offsets = values[f"{self.side}_power_offset"]
        offsets = offsets.index_select(-1, self._owners) if self.tied else offsets
        return torch.addcmul(centre, scale, offsets.sinh()).where(self.fixed.isnan(), self.fixed)

    @cached_property
    def _owners(self) -> Tensor:
        """`(columns,)` the column whose offset each one takes, if they are tied."""
        own, signed = torch.arange(len(self.origin), device=self.origin.device), self.origin == 0
        return own.where(~signed, (own * (signed & self.fixed.isnan())).max())

    def __call__(self, values: Values) -> Map:
        return self.at_powers(self.powers(values))

    @cached_property
    def at_start(self) -> PowerMap:
        return self.at_powers(self._start_powers)

    @property
    def _start_powers(self) -> Tensor:
        return self.fixed.where(self.fixed.isfinite(), self.start)

    def at_powers(self, power: Tensor) -> PowerMap:
        """The map at `(..., columns)` powers."""
        mean, sd = self._targets
        variance, centre = torch.var_mean(self._reference_at(power), -2, correction=0)
        # A column whose reference values are all equal is only standardised.
        factor = (sd * (variance + (sd == 0)).rsqrt()).where(sd > 0, 1.0)
        shift = torch.addcmul(mean, factor, centre, value=-1)
        return PowerMap(self.centre, self.gain, self.origin, self.lower, self.upper, power, shift, factor)

    def _reference_at(self, power: Tensor) -> Tensor:
        """`(..., k, columns)` g of the reference values."""
        return _g(self._reference, power.unsqueeze(-2))[0]

    @cached_property
    def _reference(self) -> _Logarithms:
        return _prepared(self, self.reference)

    @cached_property
    def _targets(self) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation that the reference values are given."""
        standard = self.affine(self.reference)
        mean, sd = standard.mean(0), standard.std(0, correction=0)
        if self.side == "output":
            return mean, sd
        farthest = _scores(self._reference_at(self._start_powers)).abs().amax(0)
        shrunk = sd.minimum(_FARTHEST_INPUT / farthest)
        return mean * (shrunk / sd).nan_to_num(), shrunk


def _scores(values: Tensor) -> Tensor:
    """`(..., k, columns)` values in standard deviations from their column's mean."""
    sd, mean = torch.std_mean(values, -2, correction=0, keepdim=True)
    return ((values - mean) / sd).nan_to_num()

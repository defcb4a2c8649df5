"""Terms on all inputs, for what the embedding misses. A linear fit and an ARD GP become special cases."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mfgp_embed.model.parameters import Parameter, Sizes, Values
from mfgp_embed.model.profiles import RBF, DotProduct, Matern52, Profile, Sum
from mfgp_embed.model.terms.embedding import leading_amplitudes
from mfgp_embed.model.terms.term import Inputs, Term

SMALL_AMPLITUDE = (-2.5, 1.5)
"""The prior of a log amplitude that gives the embedding the first chance to explain the runs."""


def _stationary(name: str, sizes: Sizes, amplitude: Any, lengthscale: float, tie: float) -> list[Parameter]:
    """A term's amplitude and lengthscale with these prior means. In the search of its name, it explains the levels."""
    axes, tied_to, own = sizes.axes("level"), (f"{name}_lengthscale", tie), {name: leading_amplitudes(sizes)}
    return [
        Parameter(f"{name}_amplitude", axes, amplitude, 1.5, units="output", tied_to=tied_to, other_starts=own),
        Parameter(tied_to[0], axes, lengthscale, 0.8, relevance_power=1, other_starts={name: lengthscale - 0.5}),
    ]


class _OnAllInputs(Term):
    """Its features are the inputs times their relevance."""

    def features(self, values: Values, inputs: Inputs) -> Tensor:
        return inputs.unscaled

    def scales(self, values: Values, inputs: Inputs) -> Tensor:
        return inputs.scales


@dataclass(frozen=True)
class Linear(_OnAllInputs):
    """A linear function of the inputs."""

    profile = DotProduct()

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        return [
            Parameter("linear_amplitude", sizes.axes("level"), *SMALL_AMPLITUDE, units="output", relevance_power=-1)
        ]

    def amplitude(self, values: Values, inputs: Inputs) -> Tensor:
        return values["linear_amplitude"].unsqueeze(-1)


@dataclass(frozen=True)
class Residual(_OnAllInputs):
    """A Matern 5/2 process, with one lengthscale a level."""

    profile = Matern52()

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        return _stationary("residual", sizes, SMALL_AMPLITUDE[0], 0.5, 1.5)

    def scales(self, values: Values, inputs: Inputs) -> Tensor:
        return inputs.scales / values["residual_lengthscale"][..., None, None]

    def amplitude(self, values: Values, inputs: Inputs) -> Tensor:
        return values["residual_amplitude"].unsqueeze(-1)


@dataclass(frozen=True)
class Residuals(_OnAllInputs):
    """`Linear` plus `Residual` plus an RBF with a long lengthscale, at little more than the cost of one of them.

    The RBF holds the low-order interactions of a smooth simulator, which the Matern term could fit only by also
    expecting roughness.
    """

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        smooth = _stationary("smooth", sizes, [each - 1 for each in leading_amplitudes(sizes)], 1.0, 2.0)
        return [*Linear().parameters(sizes), *Residual().parameters(sizes), *smooth]

    def amplitude(self, values: Values, inputs: Inputs) -> Tensor:
        return inputs.standardised.new_ones(1, 1)

    def correlation(self, values: Values, sizes: Sizes, level: int) -> Profile:
        amplitudes = torch.stack([values[f"{name}_amplitude"] for name in ("linear", "residual", "smooth")], -1)
        lengthscales = torch.stack([values[f"{name}_lengthscale"] for name in ("residual", "smooth")], -1)
        return Sum((Matern52(), RBF()), amplitudes[..., level, :].square(), lengthscales[..., level, :] ** -2)

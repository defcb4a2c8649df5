"""What observed gradients add to a model: their noise, and a metric on the inputs that follows their outer product."""

from dataclasses import dataclass

from torch import Tensor

from mfgp_embed.model.parameters import Parameter, Sizes, Values
from mfgp_embed.model.part import Part
from mfgp_embed.model.relevance import normalize

# No slope is taken to be more precise than this variance, since rounding would then decide the likelihood.
_NOISE_FLOOR = 1e-6


@dataclass(frozen=True, eq=False)
class Gradients(Part):
    """The inputs are stretched by a learned power of C, the gradients' mean outer product. A stationary process has
    the metric C, at the power 1/2. A uniform prior on W then favours the directions that the gradients show.

    :param step: the distance, in transformed inputs, over which a slope is observed.
    :param axes: `(D, D)` the eigenvectors of C, as columns; `None` for no stretch.
    :param log_spread: `(D,)` the logarithms of its eigenvalues.
    """

    step: float
    axes: Tensor | None = None
    log_spread: Tensor | None = None

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        power = Parameter("stretch_power", {}, 0.35, 0.1, positive=False, shared=True)
        return [Parameter("gradient_noise", sizes.axes("level"), -3.0, 2.0, start=-1.5)] + [power] * self.stretches

    @property
    def stretches(self) -> bool:
        """Whether the inputs are stretched."""
        return self.axes is not None

    def stretch(self, values: Values, inputs: Tensor) -> Tensor:
        """`(..., L or 1, n, D)` transformed inputs in the gradients' metric."""
        if self.axes is None or self.log_spread is None:
            return inputs
        factors = normalize((values["stretch_power"].unsqueeze(-1) * self.log_spread).exp())
        return ((inputs @ self.axes) * factors[..., None, None, :]) @ self.axes.mT

    def noise(self, values: Values) -> Tensor:
        """`(..., L)` variances of the change over one step."""
        return self.step**2 * (values["gradient_noise"].square() + _NOISE_FLOOR)

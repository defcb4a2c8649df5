"""The density that the Gibbs moves sample: a posterior in the chains' coordinates."""

from torch import Tensor

from mfgp_embed.inference.mcmc.amplitudes import Amplitudes, Warped
from mfgp_embed.inference.mcmc.centring import Centring, Scales
from mfgp_embed.inference.mcmc.state import ChainState
from mfgp_embed.inference.posterior import Posterior, ProjectionConditional


class Target:
    """Its two conditional densities."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.problem = posterior, posterior.problem
        self.centring, self.amplitudes = Centring(self.problem), Amplitudes(self.problem)
        self._held: tuple[Tensor, Scales, ProjectionConditional] | None = None

    def draw(self, state: ChainState) -> tuple[Tensor, Tensor]:
        """The model's vectors and projections."""
        point, basis = state.position
        return self.centring.from_sampler_coordinates(self.centring.scales(point, state.coordinates.curvature), basis)

    def given_basis(self, state: ChainState) -> Warped:
        """The density of the hyperparameters, with their amplitudes warped."""
        (start, basis), (curvature, slopes) = state.position, state.coordinates

        def log_density(point: Tensor) -> tuple[Tensor, Tensor]:
            return self.centring.log_density(self.posterior, self.centring.scales(point, curvature), basis)[:2]

        return Warped(log_density, start, self.amplitudes, slopes)

    def given_hyperparameters(self, state: ChainState) -> tuple[Scales, ProjectionConditional]:
        """All that stands still while the basis moves. It is kept for as long as they are the same tensor."""
        point = state.position.hyperparameters
        if self._held is None or self._held[0] is not point:
            scales = self.centring.scales(point, state.coordinates.curvature)
            self._held = point, scales, self.posterior.given(scales.vector)
        return self._held[1:]

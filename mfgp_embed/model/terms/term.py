"""A term of each level's kernel: a feature map of the inputs, a profile of those features, and an amplitude."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

from torch import Tensor

from mfgp_embed.model.parameters import Sizes, Values
from mfgp_embed.model.part import Part
from mfgp_embed.model.profiles import Profile


class Inputs(NamedTuple):
    """What a term may read of n rows. Each is `(..., L, n, k)`, with 1 in place of L if all levels see the same."""

    standardised: Tensor  # k = D: centred and scaled, whatever the hyperparameters
    transformed: Tensor  # k = D: after the input transform
    relevance: Tensor  # k = D and n = 1: each level's relevance, over the root of D
    unscaled: Tensor  # k = D: `transformed`, in any gradients' metric; then any labels' indicators
    scales: Tensor  # n = 1: the relevance of each of those columns
    projected: Tensor | None = None  # k = d: for terms that declare `uses_projection`
    below: Tensor | None = None  # k = 2, for L - 1 upper levels: a nonlinear link's mean and sd of the level below
    unknown: Tensor | None = None  # k = D: 1 where a label is one that no run had

    @property
    def scaled(self) -> Tensor:
        """`unscaled` times `scales`."""
        return self.unscaled * self.scales


class Term(Part):
    """At level i, a term adds a_i(x) a_i(x') P(F_i(x), F_i(x')) to the kernel. Its feature map may use autograd.

    :cvar profile: P. A term whose P has parameters overrides `correlation` instead.
    :cvar uses_projection: whether the features change with W. All other terms are cached while W moves.
    :cvar has_fixed_features: whether they depend on no hyperparameter, so that P is computed once.
    :cvar is_smooth: whether it counts towards gradients, directions and Sobol' indices.
    """

    profile: ClassVar[Profile | None] = None
    uses_projection: ClassVar[bool] = False
    has_fixed_features: ClassVar[bool] = False
    is_smooth: ClassVar[bool] = True

    def levels(self, count: int) -> range:
        """Which of `count` levels have this term. The level axis of the features and amplitude runs over these."""
        return range(count)

    def features(self, values: Values, inputs: Inputs) -> Tensor:
        """`(..., levels or 1, n, k)`."""
        raise NotImplementedError

    def scales(self, values: Values, inputs: Inputs) -> Tensor | None:
        """`(..., levels or 1, 1, k)` factors on the features, if that lets all levels share one table of those."""
        return None

    def amplitude(self, values: Values, inputs: Inputs) -> Tensor:
        """`(..., levels or 1, n or 1)` standard deviations."""
        raise NotImplementedError

    def correlation(self, values: Values, sizes: Sizes, level: int) -> Callable[[Tensor, Tensor, bool], Tensor]:
        """A `Profile`, or any function like its `__call__`, for which autograd then does all the work."""
        assert self.profile is not None
        return self.profile

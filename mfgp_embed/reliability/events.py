"""A failure of one limit, of any of several or of all, and samples of the inputs that resolve it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize
from torch import Tensor

from mfgp_embed.reliability.importance import Proposal, find_regions, pooled, slopes
from mfgp_embed.reliability.limits import Limit
from mfgp_embed.reliability.source import Source
from mfgp_embed.reliability.strata import Samples
from mfgp_embed.surrogate.expansion import Expansion, FewDraws
from mfgp_embed.uncertain.joint import UncertainInputs, normal_points
from mfgp_embed.uncertain.marginals import Continuous
from mfgp_embed.uncertain.of_model import coded_points

_TYPICAL = 256
_SEARCH = {"maxiter": 40, "ftol": 1e-4}
_ON_THE_LIMIT = 1e-2  # in standard deviations of the margin


@dataclass(frozen=True, eq=False)
class Event:
    """Passing some limits: any of them if `joined` is `np.min`, and all if it is `np.max`.

    Each margin is measured in its spread under the source, so that the margins of several limits compare.
    """

    limits: Sequence[Limit]
    source: Source
    joined: Callable[..., np.ndarray] = np.min

    @cached_property
    def outputs(self) -> dict[Expansion, FewDraws]:
        """Those that have a limit."""
        return {output: FewDraws(output) for output in dict.fromkeys(limit.output for limit in self.limits)}

    @cached_property
    def scales(self) -> list[float]:
        """The limits' spreads, in the user's units."""
        if isinstance(source := self.source, Samples):
            x = source.x[np.random.default_rng(0).choice(len(source.x), _TYPICAL, p=source.weights)]
        else:
            x = self.points(normal_points(_TYPICAL, len(source.names), 0))
        return [limit.margin(self.outputs[limit.output].mean(x)).std() or 1.0 for limit in self.limits]

    def margin(self, functions: Mapping[Expansion, tuple[Tensor, Tensor | None]]) -> np.ndarray:
        """`(m, ...)` from each output's `(m, ..., k)` coefficients and left-out part. It is negative in the event."""
        pairs = zip(self.limits, self.scales, strict=True)
        return self.joined([limit.margin(*functions[limit.output]) / scale for limit, scale in pairs], axis=0)

    def predicted(self, x: Tensor) -> np.ndarray:
        """`(m,)` the margin of the surrogate's mean at coded points."""
        return self.margin({output: (few.mean(x), None) for output, few in self.outputs.items()})

    @property
    def inputs(self) -> UncertainInputs:
        """The source, for what follows, which needs distributions."""
        assert isinstance(self.source, UncertainInputs)
        return self.source

    def points(self, u: np.ndarray) -> Tensor:
        """The coded points at `(m, d)` points of standard normal space."""
        return coded_points(self.inputs, self.limits[0].output.fit.data, u)

    def at_normal(self, u: np.ndarray) -> np.ndarray:
        """The predicted margin there."""
        return self.predicted(self.points(u))

    def proposal(self, rng: np.random.Generator) -> Proposal:
        """One for where the surrogate's mean fails, and for where the truth may fail though the mean does not.

        The second search takes the surrogate's error, in standard deviations, for further coordinates.
        """
        dimension, sizes = len(self.inputs.names), [len(output.modes) for output in self.outputs]

        def possible(u: np.ndarray) -> np.ndarray:
            x = self.points(u[:, :dimension])
            pairs = zip(self.outputs.items(), x.new_tensor(u[:, dimension:]).split(sizes, 1), strict=True)
            return self.margin({output: (few.moved(x, scores), None) for (output, few), scores in pairs})

        expected = find_regions(self.at_normal, dimension, rng)
        return pooled([expected, find_regions(possible, dimension + sum(sizes), rng).marginal(dimension)])

    def design_point(self, failing: np.ndarray) -> np.ndarray:
        """`(d,)` the point nearest to the origin at which the surrogate's mean fails, from some `(m, d)` that do."""
        start = failing[np.square(failing).sum(1).argmin()]
        free = np.array([isinstance(own, Continuous) for own in self.inputs.marginals.values()])  # with a slope

        def margin(moved: np.ndarray) -> np.ndarray:
            u = np.tile(start, (len(moved), 1))
            u[:, free] = moved
            return self.at_normal(u)

        if free.any():
            fails = {"type": "ineq", "fun": lambda v: -margin(v[None]), "jac": lambda v: -slopes(margin, v[None])}
            found = minimize(lambda v: (v @ v / 2, v), start[free], jac=True, constraints=fails, options=_SEARCH).x
            if margin(found[None])[0] < _ON_THE_LIMIT and found @ found < start[free] @ start[free]:
                start[free] = found
        return start

"""What is to be inferred."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfgp_embed.gp.blocks import split_into_blocks
from mfgp_embed.gp.likelihood import Likelihood
from mfgp_embed.gp.runs import Runs
from mfgp_embed.model.model import Model
from mfgp_embed.model.parameters import Parameter, Role
from mfgp_embed.model.relevance import normalize
from mfgp_embed.model.terms.embedding import Embedding
from mfgp_embed.model.terms.term import Term


class Amplitude(NamedTuple):
    """Where a log amplitude lies in a problem's vector, and the position and power of any entry that it is tied to."""

    output: int
    level: int
    position: int
    tie: tuple[int, float] | None


@dataclass(frozen=True, eq=False)
class Problem:
    """One projection to infer, and the outputs that share it. It is small, and is what workers are sent.

    Its vector is the first output's, followed by what each further output does not share with it.

    :param langevin: the leading columns of the matrix-Langevin prior's F; `None` for the uniform prior.
    """

    models: tuple[Model, ...]
    runs: tuple[Runs, ...]
    langevin: Tensor | None = None

    @property
    def model(self) -> Model:
        """The first output's model. The others have the same sizes, inputs and embedding."""
        return self.models[0]

    @cached_property
    def indices(self) -> list[Tensor]:
        """Where each output's own vector lies in the problem's."""
        first = self.model.layout
        found, size = [torch.arange(first.size, device=self.model.device)], first.size
        for model in self.models[1:]:
            own = ~model.layout.gather(lambda parameter: parameter.shared).bool()
            indices = size - 1 + own.cumsum(0)
            indices[~own] = found[0][first.gather(lambda parameter: parameter.shared).bool()]
            found, size = [*found, indices], size + int(own.sum())
        return found

    @cached_property
    def size(self) -> int:
        """The length of the vector."""
        return int(self.indices[-1].max()) + 1

    @property
    def rows(self) -> int:
        """The number of runs, over all outputs."""
        return sum(map(len, self.runs))

    def likelihoods(self, thin: Callable[[Runs], Runs]) -> list[list[Likelihood]]:
        """For each output, that of each of its blocks of runs, after `thin` has left some out."""
        pairs = zip(self.models, self.runs, strict=True)
        return [[Likelihood(model, thin(block)) for block in split_into_blocks(runs)] for model, runs in pairs]

    def with_models(self, change: Callable[[Model], Model]) -> "Problem":
        """The same runs under changed models."""
        return replace(self, models=tuple(map(change, self.models)))

    def with_terms(self, *terms: Term) -> "Problem":
        """The same problem with further terms."""
        return self.with_models(lambda model: replace(model, terms=(*model.terms, *terms)))

    def with_dim(self, dim: int) -> "Problem":
        """The same problem with another number of directions."""
        return self.with_models(lambda model: replace(model, dim=dim))

    def with_rbf(self) -> "Problem":
        """The same problem without any base kernels, since a user's kernel may fit one dimension only."""
        return self.with_models(lambda model: model.with_embedding(Embedding(model.embedding.ordered)))

    def split(self, vector: Tensor) -> list[Tensor]:
        """Each output's own vector, from `(..., size)`."""
        return [vector] if len(self.models) == 1 else [vector[..., own] for own in self.indices]

    def join(self, vectors: list[Tensor]) -> Tensor:
        """The inverse of `split`. The first output gives what is shared."""
        joined = vectors[0].new_empty(*vectors[0].shape[:-1], self.size)
        for own, vector in zip(self.indices[::-1], vectors[::-1], strict=True):
            joined[..., own] = vector
        return joined

    def gather(self, field: Callable[[Parameter], Any]) -> Tensor:
        """`(size,)`: something that each parameter declares, repeated over its entries."""
        return self.join([model.layout.gather(field) for model in self.models])

    def normal_prior(self) -> tuple[Tensor, Tensor]:
        """The vector's prior means and standard deviations."""
        return self.gather(lambda parameter: parameter.mean), self.gather(lambda parameter: parameter.sd)

    @cached_property
    def amplitudes(self) -> list[Amplitude]:
        """The entries of the vector that are log amplitudes, noise included."""
        found = []
        for output, (model, indices) in enumerate(zip(self.models, self.indices, strict=True)):
            positions = model.layout.unpack(indices)
            for name, parameter in model.layout.parameters.items():
                for k in range(parameter.size * parameter.is_amplitude):
                    tie = parameter.tied_to and (int(positions[parameter.tied_to[0]][k]), parameter.tied_to[1])
                    found.append(Amplitude(output, parameter.level_of(k), int(positions[name][k]), tie))
        return found

    @property
    def corrections(self) -> Tensor:
        """`(k, size)` for each upper level of each output, 1 at its amplitudes."""
        rows = self.runs[0].x.new_zeros(len(self.models), self.model.num_levels, self.size)
        for output, level, position, _ in self.amplitudes:
            rows[output, level, position] = 1
        return rows[:, 1:].flatten(0, 1)

    def relevance(self, vector: Tensor) -> Tensor:
        """`(D, 1)` tau at a vector, or ones if the model has none."""
        if Role.RELEVANCE not in self.model.layout:
            return vector.new_ones(self.model.input_dim, 1)
        return normalize(vector[self.positions(Role.RELEVANCE)[0]].exp())[:, None]

    def log_standardisation(self) -> float:
        """What turns a log density of the standardised values into one in the user's units."""
        maps = (model.output.affine.at(runs.levels) for model, runs in zip(self.models, self.runs, strict=True))
        return sum(float(each.log_jacobian(runs.y).sum()) for each, runs in zip(maps, self.runs, strict=True))

    def positions(self, role: Role) -> Tensor:
        """Where the hyperparameter with this role lies in the vector: `(outputs, *shape)` indices."""
        pairs = zip(self.models, self.indices, strict=True)
        return torch.stack([model.layout.select(own, role) for model, own in pairs])

    def carry_over(self, vector: Tensor, source: "Problem", values: Tensor) -> None:
        """Copy into `vector` what it has in common with the `values` of another problem for the same outputs."""
        for model, own, other, theirs in zip(self.models, self.indices, source.models, source.indices, strict=True):
            targets, origins = model.layout.unpack(own), other.layout.unpack(theirs)
            for name in targets.keys() & origins.keys():
                here, there = targets[name], origins[name]
                if "direction" in model.layout.parameters[name].axes:
                    here, there = here[..., : other.dim], there[..., : model.dim]
                if here.shape == there.shape:
                    vector[here] = values[there]

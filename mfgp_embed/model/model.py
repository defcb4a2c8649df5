"""One output's model: its parts, and the covariance that they add up to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfgp_embed.model.gradients import Gradients
from mfgp_embed.model.labels import Labels
from mfgp_embed.model.link import Link
from mfgp_embed.model.noise import Noise
from mfgp_embed.model.parameters import Layout, Sizes, Values
from mfgp_embed.model.part import Part
from mfgp_embed.model.relevance import Relevance
from mfgp_embed.model.terms.constant import Constant
from mfgp_embed.model.terms.embedding import Embedding
from mfgp_embed.model.terms.term import Inputs, Term
from mfgp_embed.model.transform import Transform

# No run's transformed input lies this far beyond its standardised one. An idle input's power can be extreme, and would
# otherwise send a new value just outside the runs millions of units away.
_REACH = 10.0


class Features(NamedTuple):
    """One term at n rows, for each of its levels."""

    term: Term
    features: Tensor  # (..., levels, n, k)
    weights: Tensor  # (..., levels, n): the term's amplitude times the link's weight
    scales: Tensor | None = None  # (..., levels, 1, k): factors on the features

    def rows(self, rows: Tensor | slice) -> "Features":
        """The term at some of the rows."""
        return self._replace(features=self.features[..., rows, :], weights=self.weights[..., rows])

    def folded(self) -> "Features":
        """The same with the scales multiplied in, for rows that are used many times."""
        return self if self.scales is None else self._replace(features=self.features * self.scales, scales=None)

    def scaled(self, k: int, first: int = 0) -> Tensor:
        """`(..., n, k)` what the profile sees at the term's k-th level, from some row on."""
        features = at_level(self.features, k)[..., first:, :]
        return features if self.scales is None else features * at_level(self.scales, k)


@dataclass(frozen=True, eq=False)
class Model:
    """f_t = rho_t f_(t-1) + delta_t on transformed inputs and outputs, where each delta's kernel is a sum of terms.

    :param terms: the embedding first.
    :param known: `(L, D)`, 0 where a level lacks an input. Its rows and its own terms then hold that at the centre.
    """

    input_dim: int
    dim: int
    num_levels: int
    device: torch.device
    inputs: Transform
    output: Transform
    terms: tuple[Term, ...]
    relevance: Relevance | None = None
    link: Link = field(default_factory=Link)
    noise: Noise = field(default_factory=Noise)
    labels: Labels | None = None
    gradients: Gradients | None = None
    known: Tensor | None = None

    @property
    def sizes(self) -> Sizes:
        """What the parts need to know to declare their parameters."""
        return Sizes(self.input_dim, self.dim, self.num_levels, self.device)

    @property
    def parts(self) -> list[Part]:
        """All that declares parameters."""
        parts = self.relevance, *self.terms, self.link, self.noise, self.inputs, self.output
        return [part for part in (*parts, self.labels, self.gradients) if part is not None]

    @cached_property
    def layout(self) -> Layout:
        """All the parts' parameters in one vector."""
        return Layout((parameter for part in self.parts for parameter in part.parameters(self.sizes)), self.device)

    @property
    def embedding(self) -> Embedding:
        """The term on the projected inputs."""
        assert isinstance(self.terms[0], Embedding)
        return self.terms[0]

    @property
    def projection_moves(self) -> bool:
        """Whether there is a projection to infer. That of one input is 1 or -1, which are the same model."""
        return not self.embedding.plain and self.input_dim > 1

    def has(self, kind: type[Term]) -> bool:
        """Whether any term is of this class."""
        return any(isinstance(term, kind) for term in self.terms)

    def without(self, kind: type[Term]) -> "Model":
        """The model less its terms of this class."""
        return replace(self, terms=tuple(term for term in self.terms if not isinstance(term, kind)))

    def with_embedding(self, embedding: Embedding) -> "Model":
        """The model with another term on the projected inputs."""
        return replace(self, terms=(embedding, *self.terms[1:]))

    def paper_model(self) -> "Model":
        """The paper's model: the embedding and the constant, on standardised values with Gaussian noise."""
        inputs, output = (Transform(each.centre, each.gain) for each in (self.inputs, self.output))
        terms = (replace(self.embedding, ordered=False), *[Constant()] * self.has(Constant))
        link = replace(self.link, skips=False)
        return replace(self, inputs=inputs, output=output, terms=terms, relevance=None, link=link, noise=Noise())

    def read(
        self, values: Values, x: Tensor, levels: Tensor | None = None, below: Tensor | None = None, prepared: Any = None
    ) -> tuple[Inputs, Tensor]:
        """What the terms see of `(..., n, D)` raw inputs, short of the projection, and the rows that W multiplies.

        :param prepared: what the input transform has prepared, if these are the runs.
        """
        transform = self.inputs(values).indexed(lambda each: each.unsqueeze(-2))
        standardised = transform.standardize(x).unsqueeze(-3)
        transformed, indicators, unknown = standardised, None, None
        if not transform.is_affine:
            transformed = transform(x, prepared).unsqueeze(-3)
            if prepared is None:
                reach = _REACH + standardised.abs()
                transformed = transformed.clamp(-reach, reach)
        if self.labels is not None:
            scores, indicators, unknown = (each.unsqueeze(-3) for each in self.labels(values, x))
            transformed = torch.addcmul(scores, transformed, 1 - self.labels.membership(self.input_dim).amax(0))
        shared, own = (x.new_ones(1, 1, self.input_dim),) * 2 if self.relevance is None else self.relevance(values)
        own = scales = own / math.sqrt(self.input_dim)
        if self.known is not None:
            known = self.known.unsqueeze(-2) * (1 if levels is None else self.known[levels].unsqueeze(-3))
            standardised, transformed = standardised * known, transformed * known
            unknown = None if unknown is None else unknown * known
        unscaled = stretched = transformed if self.gradients is None else self.gradients.stretch(values, transformed)
        if self.labels is not None and indicators is not None:
            if self.known is not None:
                indicators = indicators * known.index_select(-1, self.labels.columns)
            unscaled = torch.cat([stretched, indicators.expand(*stretched.shape[:-1], -1)], -1)
            scales = torch.cat([own, own.index_select(-1, self.labels.columns)], -1)
        return Inputs(standardised, transformed, own, unscaled, scales, None, below, unknown), stretched * shared

    def features(self, values: Values, inputs: Inputs, weights: Tensor, terms: Sequence[Term]) -> list[Features]:
        """Some of the terms at rows that have these `(..., L, n)` weights of the link."""
        found = []
        for term in terms:
            span = term.levels(self.num_levels)
            own = weights if len(span) == self.num_levels else weights[..., span.start : span.stop, :]
            own = own * term.amplitude(values, inputs)
            found.append(Features(term, term.features(values, inputs), own, term.scales(values, inputs)))
        return found

    def embed(self, values: Values, projection: Tensor, x: Tensor, levels: Tensor, *known: Any) -> list[Features]:
        """All the terms at `(..., n, D)` raw inputs. The further arguments are those of `read`."""
        inputs, rows = self.read(values, x, levels, *known)
        inputs = inputs._replace(projected=rows @ projection.unsqueeze(-3))
        return self.features(values, inputs, self.link.weights(values, levels, inputs.projected), self.terms)

    def covariance(
        self,
        values: Values,
        a: Sequence[Features],
        b: Sequence[Features],
        diag: bool = False,
        firsts: Sequence[int] | None = None,
    ) -> Tensor:
        """cov(f_t(x), f_u(x')) = sum over i of c_i(t) c_i(u) k_i(x, x'): `(..., n, m)`, or `(..., n)` with `diag`.

        :param firsts: where each level begins in `b`, if its rows are sorted by level. Level i skips the rows before.
        """
        by_level: dict[int, Tensor] = {}
        for one, other in zip(a, b, strict=True):
            for k, level in enumerate(one.term.levels(self.num_levels)):
                first = firsts[level] if firsts else 0
                own = one.scaled(k)
                theirs = own if one is other and not first else other.scaled(k, first)
                block = one.term.correlation(values, self.sizes, level)(own, theirs, diag)
                left, right = one.weights[..., k, :], other.weights[..., k, first:]
                block, right = (block * left, right) if diag else (block * left.unsqueeze(-1), right.unsqueeze(-2))
                by_level[level] = torch.addcmul(by_level[level], block, right) if level in by_level else block * right
        pad = torch.nn.functional.pad
        blocks = [
            pad(block, (firsts[level], 0)) if firsts and firsts[level] else block for level, block in by_level.items()
        ]
        return sum(blocks[1:], blocks[0])


def at_level(features: Tensor, k: int) -> Tensor:
    """`(..., n, k)` features of a term's k-th level, where all its levels may share them."""
    return features.select(-3, min(k, features.shape[-3] - 1))

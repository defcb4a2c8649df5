"""A random problem for each of the model's switches, and the model written out as in a textbook."""

import math
from dataclasses import dataclass, replace

import torch
from torch.distributions import MultivariateNormal

from mfgp_embed.gp.base_kernels import KernelEmbedding
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.problem import Problem
from mfgp_embed.model import power
from mfgp_embed.model.link import Link
from mfgp_embed.model.model import Model
from mfgp_embed.model.noise import NOISE_FLOOR, Noise
from mfgp_embed.model.outliers import OUTLIER_VARIANCE, OutlierNoise
from mfgp_embed.model.power import PowerTransform
from mfgp_embed.model.relevance import Relevance
from mfgp_embed.model.terms.bowl import Bowl
from mfgp_embed.model.terms.constant import Constant
from mfgp_embed.model.terms.embedding import Embedding
from mfgp_embed.model.terms.main_effects import MainEffects
from mfgp_embed.model.terms.nonlinear_link import NONLINEAR_LINK
from mfgp_embed.model.terms.nugget import Nugget
from mfgp_embed.model.terms.residual import Linear, Residual, Residuals
from mfgp_embed.model.terms.term import Inputs
from mfgp_embed.model.transform import Transform
from mfgp_embed.stiefel import sample_uniform

DEFAULT = dict.fromkeys(
    ["ordered", "upper_relevance", "smooth", "main_effects", "nugget", "outliers", "skips"], True
) | {
    "input_power": "mixed",
    "output_power": "positive",
}
"""The switches of the model that a fit at default settings has."""

EVERYTHING = DEFAULT | {"link": True}

COLUMNS = {
    "positive": lambda z: z.exp(),
    "zeros": lambda z: (z - z.quantile(0.3)).clamp_min(0),
    "signed": lambda z: 3 * z - 1,
    "negative": lambda z: -z.exp(),
    "huge offset": lambda z: 1e9 + z,
    "huge negative offset": lambda z: z - 1e9,
    "20 decades": lambda z: 10 ** (20 * (z - z.min()) / (z.max() - z.min()) - 10),
    "tiny units": lambda z: 1e-150 * z.exp(),
    "huge units": lambda z: 1e150 * z.exp(),
}
"""Awkward columns of a table, made from standard normal values."""


def make_model(
    input_dim,
    dim,
    num_levels,
    device="cpu",
    *,
    embedding=True,
    relevance=True,
    residual=True,
    constant=True,
    linear_rho=False,
    fixed_rho=None,
    base_kernels=None,
    nugget=False,
    ordered=False,
    level_relevance=False,
    upper_relevance=False,
    smooth=False,
    skips=False,
    main_effects=False,
    link=False,
):
    """A model of values that are standardised already, with Gaussian noise."""
    like, options = torch.zeros((), dtype=torch.float64, device=device), (ordered, not embedding)
    terms = [Embedding(*options) if base_kernels is None else KernelEmbedding(*options, base_kernels)]
    terms += ([Residuals(), Bowl()] if smooth else [Linear(), Residual()]) * residual
    terms += [MainEffects()] * main_effects + [Nugget()] * nugget
    terms += [Constant()] * constant + [*NONLINEAR_LINK] * link
    transforms = Transform.identity(input_dim, like), Transform.identity(num_levels, like)
    relevance = Relevance(level_relevance, upper_relevance) if relevance else None
    parts = tuple(terms), relevance, Link(fixed_rho, linear_rho, skips), Noise()
    return Model(input_dim, dim, num_levels, like.device, *transforms, *parts)


def power_transform(side, columns, fixed=math.nan):
    """The transform of some columns, each standardised by its own mean and standard deviation."""
    centre = torch.stack([column.mean() for column in columns])
    spread = torch.stack([column.abs().max() * (column / column.abs().max()).std() for column in columns])
    return PowerTransform.of(side, list(columns), Transform(centre, 1 / spread), torch.full_like(centre, fixed))


@dataclass(frozen=True)
class FixedGuide:
    """Smooth and bounded stand-ins for the means and standard deviations of the lower levels."""

    links: int

    def __call__(self, x):
        angle = x.atan().sum(-1).unsqueeze(-2) + torch.arange(self.links, device=x.device)[:, None]
        return torch.stack([1.5 * angle.sin(), 0.4 + 0.2 * angle.cos()], -1)


def levelled(square):
    return torch.where(square > 3, 4 - (3 - square.clamp_min(3)).exp(), square.clamp_min(1e-12))


def _box_cox(logarithm, exponent):
    """(exp(p l) - 1) / p, with a series where the quotient would lose digits."""
    product = exponent * logarithm
    small = product.abs() < 1e-3
    safe = product.where(~small, 1.0)
    return logarithm * torch.where(
        small, sum(product**k / math.factorial(k + 1) for k in range(6)), safe.expm1() / safe
    )


def textbook_transform(transform, values, column, raw):
    """A column's values on the process's scale, and their slopes against the standardised values."""
    centre, gain = transform.centre[column], transform.gain[column]
    if not isinstance(transform, PowerTransform):
        return (raw - centre) * gain, torch.ones_like(raw)
    p, origin = transform.powers(values)[column] + power._LEAST_EXPONENT, transform.origin[column]
    knees = transform.lower[column], transform.upper[column]

    def curve(at):
        if origin > 0:
            return _box_cox((at / origin).log(), p), (at / origin) ** (p - 1) / (origin * gain)
        s = (at - centre) * gain
        sign, exponent = torch.where(s < 0, -1.0, 1.0), torch.where(s < 0, 2 - p, p)
        return sign * _box_cox((sign * s).log1p(), exponent), (1 + sign * s) ** (exponent - 1)

    def continued(at):
        inside = at.clamp(*knees)
        g, slope = curve(inside)
        slope = slope.where((at >= knees[0]) | (origin == 0), slope.maximum(1 / (origin * gain).where(origin > 0, 1.0)))
        return g + slope * (at - inside) * gain, slope

    # The reference values are given a mean and a standard deviation that are the transform's to choose.
    (g, slope), bent = continued(raw), continued(transform.reference[:, column])[0]
    mean, sd = (each[column] for each in transform._targets)
    factor = sd / bent.std(correction=0)
    return mean + factor * (g - bent.mean()), factor * slope


@dataclass
class Case:
    """The textbook forms are dense, use none of the model's own algebra, and are differentiable."""

    model: Model
    runs: Runs
    vector: torch.Tensor
    projection: torch.Tensor

    @property
    def problem(self):
        return Problem((self.model,), (self.runs,))

    @property
    def values(self):
        declared, parts = self.model.layout.parameters, self.model.layout.unpack(self.vector)
        return {name: part.exp() if declared[name].positive else part for name, part in parts.items()}

    def textbook(self, x1, levels1, x2, levels2):
        """The prior covariance, as the sum over i of c_i(t) c_i(u) k_i(x, x')."""
        model, v, inputs = self.model, self.values, self.model.input_dim
        tau = v.get("relevance", x1.new_ones(inputs))
        tau = tau / tau.square().mean().sqrt()
        a, b = (
            torch.stack([textbook_transform(model.inputs, v, j, x[:, j])[0] for j in range(inputs)], 1)
            for x in (x1, x2)
        )
        reaches = (10 + ((x - model.inputs.centre) * model.inputs.gain).abs() for x in (x1, x2))
        a, b = (own.clamp(-reach, reach) for own, reach in zip((a, b), reaches, strict=True))
        same, gap = (x1[:, None] == x2).all(-1), a[:, None] - b

        def weight(i, levels, u):
            """f = R f + delta at each row, so the weights are entries of (I - R)^-1."""
            count = model.num_levels
            links = x1.new_zeros(len(u), count, count)
            for step in range(count - 1):
                rho = v["rho"][step] if model.link.fixed is None else x1.new_tensor(model.link.fixed[step])
                if model.link.sloped:
                    rho = rho + (tau * u) @ self.projection @ v["rho_slope"][step]
                links[:, step + 1, step] = rho
            pairs = [(top, low) for low in reversed(range(count)) for top in range(count - 1, low + 1, -1)]
            for (top, low), skip in zip(pairs, v.get("skip", ()), strict=False):
                links[:, top, low] = 0.1 * skip.sinh()
            return (torch.eye(count).to(links) - links).inverse()[torch.arange(len(u)), levels, i]

        def basis(u):
            """That of one input at unit relevance. Its frequencies and weights are the term's to choose."""
            column = u[None, :, None]
            return MainEffects().features(v, Inputs(column, column, u.new_ones(1, 1, 1), column, u.new_ones(1, 1, 1)))[
                0
            ]

        def k(i):
            own = tau * v["level_relevance"][i] if model.relevance == Relevance(by_level=True) else tau
            own = own / math.sqrt(inputs)
            if model.relevance == Relevance(upper=True) and i > 0:
                centre = (tau + 0.1) ** v["inherited_relevance"][i - 1]
                own = torch.nn.functional.normalize(centre * v["level_relevance"][i - 1], dim=0)
            theta = math.sqrt(2) * v["lengthscale"][i]
            value = v["amplitude"][i] ** 2 * torch.exp(-(((tau * gap) @ self.projection / theta) ** 2).sum(-1))
            if model.has(Residuals):
                squared = (own * gap / v["smooth_lengthscale"][i]).square().sum(-1)
                value = value + v["smooth_amplitude"][i] ** 2 * torch.exp(-squared / 2)
                r, s = (levelled((own * u).square().sum(1)).sqrt() for u in (a, b))
                bowl = torch.outer(r**2 - 1, s**2 - 1) + (1.5 * torch.outer(r - 1, s - 1)) ** 2
                bowl = bowl + 0.6**2 * torch.outer(*(levelled(u.square().mean(1)) - 1 for u in (a, b)))
                value = value + v["bowl_amplitude"][i] ** 2 * bowl
            if model.has(Residual) or model.has(Residuals):
                r = (own * gap).norm(dim=-1) * math.sqrt(5) / v["residual_lengthscale"][i]
                value = value + v["residual_amplitude"][i] ** 2 * (1 + r + r**2 / 3) * torch.exp(-r)
                value = value + v["linear_amplitude"][i] ** 2 * (own * a) @ (own * b).T
            for j in range(inputs * model.has(MainEffects)):
                value = value + (v["main_effect_amplitude"][i] * own[j]) ** 2 * basis(a[:, j]) @ basis(b[:, j]).T
            if model.has(Nugget) and "nugget" in v and i < model.num_levels - 1:
                value = value + v["nugget"][i] ** 2 * same
            if "link_amplitude" in v and i > 0:
                (m1, s1), (m2, s2) = (self.runs.guide(x)[i - 1].unbind(-1) for x in (x1, x2))
                curve, length = v["link_amplitude"][i - 1], v["link_lengthscale"][i - 1]
                mixed, reach = v["interaction_amplitude"][i - 1], v["interaction_lengthscale"][i - 1]
                value = value + curve**2 * torch.exp(-(((m1[:, None] - m2) / length) ** 2) / 2)
                value = value + mixed**2 * m1.outer(m2) * torch.exp(-((own * gap / reach) ** 2).sum(-1) / 2)
                value = value + ((curve / length) ** 2 + mixed**2) * s1.outer(s2) * same
            return value + model.has(Constant)

        return sum(weight(i, levels1, a).outer(weight(i, levels2, b)) * k(i) for i in range(model.num_levels))

    def textbook_of_runs(self):
        """The runs' covariance, noise included."""
        x, levels, values = self.runs.x, self.runs.levels, self.values
        noise = (values["noise"] ** 2 + NOISE_FLOOR)[levels]
        if "outlier" in values:
            noise = noise + OUTLIER_VARIANCE * values["outlier"].detach()[self.runs.numbers]
        return self.textbook(x, levels, x, levels) + noise.diag()

    def textbook_targets(self):
        """The runs' values on the process's scale, and the slopes of that."""
        y, levels = self.runs.y, self.runs.levels
        each = [textbook_transform(self.model.output, self.values, k, y[levels == k]) for k in levels.unique()]
        return tuple(map(torch.cat, zip(*each, strict=True)))

    def textbook_log_likelihood(self):
        """The density of the standardised values."""
        y, slopes = self.textbook_targets()
        return MultivariateNormal(torch.zeros_like(y), self.textbook_of_runs()).log_prob(y) + slopes.log().sum()

    def batch(self, count):
        """This case at `count` other vectors and projections, which are stacked."""
        generator = torch.Generator().manual_seed(7)
        vectors = torch.stack([random_vector(self.problem, generator) for _ in range(count)])
        projections = torch.stack([sample_uniform(*self.projection.shape, generator) for _ in range(count)])
        return replace(self, vector=vectors, projection=projections)


def random_vector(problem, generator):
    """Far from the priors' means, so that no term is too small to be missed, and rho has either sign."""
    vector = 0.6 * torch.randn(problem.size, generator=generator, dtype=torch.float64, device="cpu")
    vector = vector.to(problem.model.device)
    return torch.where(problem.gather(lambda parameter: parameter.discrete).bool(), (vector > 0.3).double(), vector)


def make_case(
    counts=(4, 2, 2),
    input_dim=4,
    dim=2,
    seed=0,
    device="cpu",
    outliers=False,
    input_power=None,
    output_power=None,
    fixed_power=math.nan,
    **switches,
):
    """A `Case` from the number of runs at each level and the switches of `make_model`.

    :param input_power: the kind of all the inputs among `COLUMNS`, or `mixed`, to give them a power transform.
    :param output_power: the same for the output.
    """
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu").to(device)

    model = make_model(input_dim, dim, len(counts), device, **switches)
    x = normal(sum(counts), input_dim)
    x[-1] = x[0]  # a point that two runs share, as in a nested design
    levels = torch.tensor([level for level, count in enumerate(counts) for _ in range(count)], device=device)
    plain = model.embedding.plain
    projection = torch.eye(dim, dtype=torch.float64) if plain else sample_uniform(input_dim, dim, generator)
    y = normal(len(x))
    if input_power:
        kinds = ["positive", "signed", "zeros"] * input_dim if input_power == "mixed" else [input_power] * input_dim
        columns = [COLUMNS[kind](torch.cat([z, normal(6)])) for kind, z in zip(kinds, x.T, strict=False)]
        x = torch.stack(columns, 1)[: len(x)]
        model = replace(model, inputs=power_transform("input", columns, fixed_power))
    if output_power:
        columns = [COLUMNS[output_power](torch.cat([z, normal(6)])) for z in y.split(counts)]
        y = torch.cat([column[:-6] for column in columns])
        model = replace(model, output=power_transform("output", columns, fixed_power))
    if outliers:
        model = replace(model, noise=OutlierNoise(len(x), (1.0, 4.0)))
    runs = Runs(x, y, levels)
    if switches.get("link"):
        runs = runs.guided(FixedGuide(len(counts) - 1))
    return Case(model, runs, random_vector(Problem((model,), (runs,)), generator), projection.to(device))

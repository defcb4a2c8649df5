"""Labels, lacking inputs, standard errors, gradients and companions, each against a dense reference."""

import math
from dataclasses import replace

import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.func import grad
from torch.testing import assert_close

from mfgp_embed.gp.blocks import with_fewer_slopes
from mfgp_embed.gp.likelihood import Likelihood
from mfgp_embed.gp.predictive import Predictive
from mfgp_embed.gp.runs import Runs
from mfgp_embed.model.gradients import Gradients
from mfgp_embed.model.labels import Labels
from mfgp_embed.model.terms.unknown_label import UnknownLabel
from mfgp_embed.stiefel import sample_uniform
from tests.model.cases import DEFAULT, EVERYTHING, make_case, random_vector, textbook_transform

STEP = 1e-4


def normal(*shape, seed=1):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def changed(case, runs=None, **parts):
    """The case with other parts, at a random vector."""
    case = replace(case, model=replace(case.model, **parts), runs=replace(case.runs, **runs or {}))
    return replace(case, vector=random_vector(case.problem, torch.Generator().manual_seed(2)))


def log_density(matrix, y):
    return MultivariateNormal(torch.zeros_like(y), matrix, validate_args=False).log_prob(y)


def assert_likelihood(case, dense, tolerance=1e-8):
    """The value and both gradients, jointly and given the vector, against autograd on `dense(case)`."""
    leaves = case.vector.clone().requires_grad_(), case.projection.clone().requires_grad_()
    value = dense(replace(case, vector=leaves[0], projection=leaves[1]))
    expected, likelihood = (value.detach(), *torch.autograd.grad(value, leaves)), Likelihood(case.model, case.runs)
    given, close = likelihood.given(case.vector), {"rtol": tolerance, "atol": tolerance}
    assert_close(tuple(likelihood(case.vector, case.projection)), expected, **close)
    assert_close(given(case.projection), expected[::2], **close)
    assert_close(given.value(case.projection), expected[0], **close)
    batch = case.batch(2)
    second = likelihood(batch.vector[1], batch.projection[1])
    assert_close([each[1] for each in likelihood(batch.vector, batch.projection)], list(second), **close)


def labelled_case(known):
    """The second input has three labels, of which no run has the last."""
    case = make_case(counts=(5, 4), input_dim=3)
    x = case.runs.x.index_copy(1, torch.tensor([1]), (torch.arange(9.0).double() % 2)[:, None])
    labels = Labels(torch.ones(3).long(), torch.arange(3.0).double(), torch.arange(3) < 2, normal(3), (1,))
    return changed(case, {"x": x}, labels=labels, known=known, terms=(*case.model.terms, UnknownLabel(2)))


def labelled_covariance(case, a, b):
    """Between two (inputs, levels), entry by entry."""
    v, known = case.values, torch.ones(2, 3) if case.model.known is None else case.model.known
    tau = v["relevance"] / v["relevance"].square().mean().sqrt()

    def seen_by(term, x, level):
        code, has = int(x[1]), known[term] * known[level]
        score = v["label_score"][code] if code < 2 else x.new_zeros(())
        u = tau * has * torch.stack([x[0], score, x[2]])
        indicator = tau[1] * has[1] * v["label_spread"] * (torch.arange(2) == code)
        return u @ case.projection / v["lengthscale"][term], torch.cat([u, indicator]) / 3**0.5, has[1] * (code >= 2)

    def entry(x, t, other, u):
        total = 0
        for i in range(min(t, u) + 1):
            (z1, s1, new1), (z2, s2, new2) = seen_by(i, x, t), seen_by(i, other, u)
            r = (5 * (s1 - s2).square().sum() + 1e-30).sqrt() / v["residual_lengthscale"][i]
            own = v["amplitude"][i] ** 2 * torch.exp(-(z1 - z2).square().sum() / 2) + 1
            own = own + v["residual_amplitude"][i] ** 2 * (1 + r + r**2 / 3) * torch.exp(-r)
            own = own + v["linear_amplitude"][i] ** 2 * s1 @ s2 + (1, 0.25)[i] * new1 * new2
            total = total + v["rho"][0] ** int(t + u - 2 * i) * own
        return total

    rows, columns = (list(zip(*each, strict=True)) for each in (a, b))
    return torch.stack([torch.stack([entry(*row, *column) for column in columns]) for row in rows])


@pytest.mark.parametrize("known", [None, [[1, 1, 0], [1, 1, 1]], [[1, 0, 1], [1, 1, 1]], [[1, 1, 1], [0, 1, 1]]])
def test_labels_and_lacking_inputs(known):
    case = labelled_case(known and torch.tensor(known).double())
    runs = case.runs.x, case.runs.levels

    def of_runs(case):
        return labelled_covariance(case, runs, runs) + (case.values["noise"] ** 2 + 1e-8)[runs[1]].diag()

    assert_likelihood(case, lambda case: log_density(of_runs(case), case.runs.y))
    points = (
        normal(4, 3).index_copy(1, torch.tensor([1]), torch.arange(4.0).double()[:, None]),
        torch.tensor([0, 1] * 2),
    )
    cross, process = (
        labelled_covariance(case, points, runs),
        Predictive(case.model, case.runs, case.vector, case.projection),
    )
    gain = torch.linalg.solve(of_runs(case), cross.T).T
    variance = (labelled_covariance(case, points, points) - gain @ cross.T).diagonal()
    assert_close(process.marginal(*points), (gain @ case.runs.y, variance))


@pytest.mark.parametrize("switches", [{}, DEFAULT], ids=["plain", "default"])
def test_standard_errors_go_through_the_transform(switches):
    case = changed(make_case(**switches), {"se": 0.3 * normal(8).abs()})
    runs = case.runs

    def dense(case):
        (y, slopes), above = case.textbook_targets(), replace(case, runs=replace(runs, y=runs.y + runs.se))
        errors = above.textbook_targets()[0] - y
        return log_density(case.textbook_of_runs() + errors.square().diag(), y) + slopes.log().sum()

    assert_likelihood(case, dense)


def test_a_new_run_takes_its_own_standard_error_or_else_its_levels():
    case = changed(make_case(output_power="positive"), {"se": 1e-4 * torch.arange(8.0).double()})
    process, raw = Predictive(case.model, case.runs, case.vector, case.projection), case.runs.y[-2:]
    mean, slopes = textbook_transform(case.model.output, case.values, 2, raw)
    added = process.run_noise(mean, 2, raw.new_tensor([2e-4, math.nan])) - process.noise[2]
    errors = raw.new_tensor([2e-4, 1e-4 * math.sqrt((36 + 49) / 2)])
    assert_close(added.sqrt(), errors * slopes * case.model.output.gain[2], rtol=1e-2, atol=0)


def with_slopes(case, step=STEP, **part):
    """Two slopes at most runs, one at the second and none at the third. Returns the unit steps and the slopes too."""
    directions, slopes = torch.nn.functional.normalize(normal(len(case.runs), 2, 4), dim=-1), normal(len(case.runs), 2)
    slopes[1, 0] = slopes[2] = math.nan
    runs = {"steps": step * directions, "changes": step * slopes}
    return changed(case, runs, gradients=Gradients(step, **part)), directions, slopes


def test_slopes_have_the_covariance_that_autograd_gives():
    """The nugget, the noise and an outlier belong to a run's value alone."""
    case = make_case(counts=(3, 2), main_effects=True, level_relevance=True, nugget=True, outliers=True, residual=False)
    case, directions, slopes = with_slopes(case)
    x, levels, observed = case.runs.x, case.runs.levels, Likelihood(case.model, case.runs).observed
    rows = [(run, way) for run in range(5) for way in (None, *directions[run][slopes[run].isfinite()])]

    def entry(i, u, j, v):
        if u is None and v is None:
            return case.textbook_of_runs()[i, j]

        def kernel(a, b):
            return case.textbook(a[None], levels[[i]], b[None], levels[[j]])[0, 0]

        first = kernel if u is None else lambda a, b: grad(kernel)(a, b) @ u
        return first(x[i], x[j]) if v is None else grad(first, 1)(x[i], x[j]) @ v

    expected = torch.tensor([[entry(*row, *column) for column in rows] for row in rows], dtype=torch.float64)
    is_slope = torch.tensor([way is not None for _, way in rows])
    expected += (is_slope * (case.values["gradient_noise"][observed.levels] ** 2 + 1e-6)).diag()
    identity = torch.eye(len(rows), dtype=torch.float64)
    differences = torch.where(
        is_slope[:, None], (identity - identity[observed.values[observed.owners]]) / STEP, identity
    )
    found = differences @ Likelihood(case.model, case.runs).given(case.vector).covariance(case.projection)
    assert_close(found @ differences.T, expected, rtol=0, atol=1e-3 * expected.abs().max())
    assert_close((differences @ observed.y)[is_slope], slopes[slopes.isfinite()])


@pytest.mark.parametrize("switches", [{}, EVERYTHING], ids=["plain", "everything"])
def test_the_likelihood_of_slopes_has_the_right_gradient(switches):
    axes = sample_uniform(4, 4, torch.Generator().manual_seed(0))
    case = with_slopes(make_case(**switches), 0.01, axes=axes, log_spread=normal(4))[0]

    def dense(case):
        process = Predictive(case.model, case.runs, case.vector, case.projection)
        return process.log_likelihood() - case.model.output.gain[process.observed.levels].log().sum()

    assert_likelihood(case, dense, 1e-5)


def test_the_stretch_is_a_power_of_the_outer_product():
    axes, spread, x = sample_uniform(3, 3, torch.Generator().manual_seed(0)), normal(3), normal(1, 5, 3)
    stretched = Gradients(STEP, axes, spread).stretch({"stretch_power": torch.tensor(0.5).double()}, x)
    outer_product = axes * spread.exp() @ axes.T
    assert_close(stretched @ stretched.mT, x @ outer_product @ x.mT / spread.exp().mean())


def test_an_outlier_is_priced_by_all_the_rows_of_its_run():
    case = with_slopes(make_case(outliers=True), 0.01)[0]
    where, likelihood = case.problem.positions("outlier")[0], Likelihood(case.model, case.runs)
    sound = case.vector.index_fill(0, where, 0.0)
    value, weights, inverse = likelihood.given(sound).solve(case.projection)
    growth = 1 + 16 * inverse.diagonal()
    switched = [likelihood.given(sound.index_fill(0, run, 1.0)).value(case.projection) for run in where]
    assert_close(torch.stack(switched), value + (16 * weights.square() / growth - growth.log()) / 2)


def test_a_sampler_sees_some_slopes_of_every_direction():
    runs = Runs(
        normal(100, 20), normal(100), torch.zeros(100).long(), steps=normal(100, 19, 20), changes=normal(100, 19)
    )
    fewer = with_fewer_slopes(runs)
    by_direction = fewer.changes.isfinite().sum(0)
    assert (len(fewer), fewer.size) == (100, 250)
    assert by_direction.min() > 0
    assert by_direction[0] == by_direction.max()
    assert with_fewer_slopes(fewer) is fewer


def test_companions_are_independent_with_the_same_covariance():
    case = changed(make_case(nugget=True, main_effects=True), {"companions": normal(8, 3)})
    columns = torch.cat([case.runs.y[None], case.runs.companions.T])
    assert_likelihood(case, lambda case: log_density(case.textbook_of_runs(), columns).sum())

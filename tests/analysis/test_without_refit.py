"""The estimate without a refit, against conditioning on the other runs anew."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis import leave_one_out
from mfgp_embed.analysis.scores import predictions_of
from mfgp_embed.analysis.without_refit import LeftOut, without_influence
from mfgp_embed.errors import DataError
from mfgp_embed.gp.lower_levels import LowerLevelPredictor
from mfgp_embed.gp.mixture import Mixture
from mfgp_embed.gp.predictive import Predictive
from tests.analysis.cases import PLAIN

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")
TINY = PLAIN | {"warmup": 2, "draws": 3}
# The top level has five designs with a cheap twin, one of them twice, and one without.
DESIGNS, LEVELS = np.r_[0:12, 0:5, 4, 12], np.repeat([0, 1], [12, 7])
X = np.random.default_rng(0).uniform(1, 2, (13, 3))[DESIGNS]
Y = np.exp(X[:, 0] + X[:, 1] * LEVELS) + 0.02 * np.random.default_rng(1).standard_normal(len(X))


def fit(x=X, y=Y, levels=LEVELS, settings=None, **kinds):
    return MultiFidelityGP(**TINY | (settings or {})).fit(x, y, levels, **kinds)


def anew(output, rows, run, fit_name):
    """The mean and variance by draw at one of the table's runs, from a process that never had its design."""
    runs, draws = output.runs, (each.flatten(0, 1)[output.kept] for each in output.draws[:2])
    keep = torch.tensor(DESIGNS[rows] != DESIGNS[run]) & ((runs.levels == 1) | (fit_name == "surrogate"))
    if runs.guide is not None and fit_name != "surrogate":  # the level below is then standard normal
        runs = replace(runs, guide=None, below=torch.tensor([0.0, 1.0]).double().expand(1, len(runs), 2))
    process, x, below = Predictive(output.model, runs[keep], *draws), runs.x[rows == run], runs[rows == run].below
    if (guide := runs.guide) is not None:
        below = LowerLevelPredictor(guide.model, replace(guide.runs[keep], rows=None), guide.vector, guide.projection)(
            x
        )
    points = process.embed(x, 1, below)
    covariance, cross = process.factor @ process.factor.mT, process.with_runs(points)
    values = process.transform.at(process.observed.levels)(process.observed.y).unsqueeze(-1)
    mean = (cross @ torch.linalg.solve(covariance, values))[..., 0]
    explained = (cross @ torch.linalg.solve(covariance, cross.mT))[..., 0]
    return process, mean, process.between(points, points, diag=True) - explained


@pytest.mark.parametrize("kind", ["plain", "nonlinear link", "standard errors and gradients", "lacking input"])
def test_each_run_is_predicted_as_by_a_process_without_its_design(kind):
    slopes = np.where(np.arange(len(X))[:, None] % 2, Y[:, None] * np.c_[LEVELS * 0 + 1, LEVELS, LEVELS * 0], np.nan)
    model = fit(
        **{
            "plain": {"settings": {"embedding": True, "dim": 1, "start": "random"}},
            "nonlinear link": {"settings": {"link": "nonlinear"}},
            "standard errors and gradients": {"y_se": np.linspace(0.01, 0.3, len(X)), "gradients": slopes},
            "lacking input": {"x": np.where((LEVELS == 0)[:, None] & [False, True, False], np.nan, X)},
        }[kind]
    )
    output, found = model.fit_.output(0), leave_one_out(model, corrected=False)
    rows = model.fit_.data.rows_in("y", output.runs).numpy()
    assert list(found.scores.loc["y"].index) == ["surrogate", "expensive only"]
    for name in found.scores.loc["y"].index:
        table = predictions_of(found, "y", name)
        assert list(table.index) == list(range(12, 19))
        for run, row in table.iterrows():
            process, mean, variance = anew(output, rows, run, name)
            se = None if output.runs.se is None else output.runs.se[rows == run]
            mixture = Mixture(mean, (variance + process.run_noise(mean, 1, se)).sqrt(), process.transform.at(1))
            expected = [Y[run], mixture.mean.item(), *mixture.quantiles([0.025, 0.975])[0].tolist()]
            assert list(row[["observed", "mean", "lower", "upper"]]) == pytest.approx(expected, rel=1e-5)


def test_a_curve_is_predicted_from_its_coefficients_without_the_design():
    grid = np.linspace(0, 1, 9)
    y = pd.DataFrame(np.sin(3 * X[:, :1] * grid + X[:, 1:2]) * (1 + LEVELS[:, None]), columns=[f"p@{k}" for k in grid])
    y.iloc[12:, 3] = np.nan
    model = fit(y=y, curves=["p@*"])
    [curve], found = model.fit_.curves, predictions_of(leave_one_out(model, corrected=False), "p@*")
    rows = model.fit_.data.rows_with_any().numpy()
    assert len(curve.coefficients()) > len(curve.groups)
    for run in (16, 18):
        each = [anew(output, rows, run, "surrogate") for output in curve.coefficients()]
        means = torch.stack([mean.mean(0) for _, mean, _ in each], -1)
        variances = [(v + process.noise[:, 1:]).mean(0) + mean.var(0, correction=0) for process, mean, v in each]
        expected, own = curve.mixture_of(means, torch.stack(variances, -1), 1, True), found.loc[run]
        assert list(own["column"]) == list(y.columns.delete(3))
        np.testing.assert_array_equal(own["observed"], y.iloc[run].dropna())
        np.testing.assert_allclose(own["mean"], np.delete(expected.mean.numpy(), 3), atol=1e-6)
        np.testing.assert_allclose(own["upper"], np.delete(expected.quantiles([0.975])[:, 0].numpy(), 3), atol=1e-6)


def test_the_correction_gives_the_exact_leave_one_out_of_a_linear_model():
    """With the coefficients as the draws, and noise of variance 1."""
    generator = torch.Generator().manual_seed(0)
    x, y, normal = (torch.randn(shape, generator=generator).double() for shape in ((30, 5), (30,), (40, 5)))
    normal = torch.linalg.qr(normal - normal.mean(0))[0] * 40**0.5  # with exactly the moments of a standard normal
    covariance = torch.linalg.inv(x.T @ x)
    means = ((covariance @ x.T @ y + normal @ torch.linalg.cholesky(covariance).T) @ x.T).unsqueeze(-1)
    ones = torch.ones_like(means)
    seen = LeftOut(means, 0 * ones, y[:, None] - means, ones, ones)
    found = without_influence(seen, seen).means[..., 0]
    for run in range(30):
        others = torch.arange(30) != run
        covariance = torch.linalg.inv(x[others].T @ x[others])
        assert found[:, run].mean() == pytest.approx(x[run] @ covariance @ x[others].T @ y[others])
        assert found[:, run].var(correction=0) == pytest.approx(x[run] @ covariance @ x[run])


def test_the_correction_is_the_default_and_two_designs_are_too_few():
    model = fit(settings={"draws": 8})
    plain, corrected = (
        each.scores["rmse"].iloc[0] for each in (leave_one_out(model, corrected=False), leave_one_out(model))
    )
    assert corrected > plain
    with pytest.raises(DataError, match="3 or more designs"):
        leave_one_out(fit(X[:14], Y[:14], LEVELS[:14]))

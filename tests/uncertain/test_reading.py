"""Distributions as engineers state them, against scipy's own."""

import numpy as np
import pytest
from scipy import stats

from mfgp_embed.errors import DataWarning, SettingsError
from mfgp_embed.uncertain.reading import read_marginal

pytestmark = pytest.mark.filterwarnings("error")
NORMAL = {"distribution": "norm", "loc": 0.5, "scale": 0.1}


def entry(word, **parameters):
    return {"distribution": word} | parameters


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (NORMAL, stats.norm(0.5, 0.1)),
        (entry("Normal", Mean=-5, cov=0.1), stats.norm(-5, 0.5)),
        (entry("norm", loc=1, scale=1, lower=0, upper=np.inf), stats.truncnorm(-1, np.inf, 1, 1)),
        (entry("norm", loc=1, scale=0.5, lower=5), stats.truncnorm(8, np.inf, 1, 0.5)),
        (entry("norm", loc=1, scale=0.5, upper=-5), stats.truncnorm(-np.inf, -12, 1, 0.5)),
        (entry("truncnorm", mean=5, std=0.5, lower=4, upper=6), stats.truncnorm(-2, 2, 5, 0.5)),
        (entry("truncnorm", a=-2, b=np.inf, loc=5, scale=0.5), stats.truncnorm(-2, np.inf, 5, 0.5)),
        (entry("uniform", lower=2, upper=3), stats.uniform(2, 1)),
        (entry("loguniform", lower=1, upper=100), stats.loguniform(1, 100)),
        (entry("beta", a=2, b=5), stats.beta(2, 5)),
        (entry("beta", a=2, b=2, lower=0.5, upper=8), stats.beta(2, 2, 0.5, 7.5)),
        (entry("beta", mean=5, sd=6 / 20**0.5, lower=2, upper=8), stats.beta(2, 2, 2, 6)),
        (entry("triangular", c=0.5, lower=0, upper=8), stats.triang(0.5, 0, 8)),
        (entry("triangular", mode=3, lower=2, upper=6), stats.triang(0.25, 2, 4)),
        (entry("semicircular", lower=2, upper=6), stats.semicircular(4, 2)),
        (entry("weibull", c=5, scale=5), stats.weibull_min(5, scale=5)),
        (entry("lognorm", mean=2e11, sd=2e10), stats.lognorm(np.log(1.01) ** 0.5, scale=2e11 / 1.01**0.5)),
        (entry("exponential", mean=3), stats.expon(scale=3)),
        (stats.gumbel_r(1, 2), stats.gumbel_r(1, 2)),
        (stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
        (2 * stats.Normal() + 1, stats.norm(1, 2)),
    ],
)
def test_an_entry_is_the_distribution_that_was_meant_far_into_its_tails(given, expected):
    marginal, scores = read_marginal("load", given), np.linspace(-5.7, 5.7, 31)
    values = np.where(scores < 0, expected.ppf(stats.norm.cdf(scores)), expected.isf(stats.norm.sf(scores)))
    np.testing.assert_allclose(marginal.from_normal(scores), values, atol=1e-4 * expected.std())
    np.testing.assert_allclose(marginal.summary, [expected.mean(), expected.std(), *expected.support()], rtol=1e-6)


@pytest.mark.parametrize("sd", [0.005, 0.5, 4])
@pytest.mark.parametrize("word", ["lognormal", "weibull", "gamma", "frechet", "gumbel", "uniform", "logistic"])
def test_any_family_takes_a_mean_and_sd(word, sd):
    marginal = read_marginal("load", entry(word, mean=5, sd=sd))
    assert marginal.summary[:2] == pytest.approx((5, sd), rel=1e-6)
    assert (marginal.summary[2] == 0) == (word in ("lognormal", "weibull", "gamma", "frechet"))


@pytest.mark.parametrize(
    ("given", "values", "chances"),
    [
        ([8, 2, 5], [2, 5, 8], [1 / 3] * 3),
        ({"choices": [2, 8]}, [2, 8], [0.5, 0.5]),
        ({"5": 0.25, 2: 0.75, 9: 0}, [2, 5], [0.75, 0.25]),
        (entry("randint", low=1, high=4), [1, 2, 3], [1 / 3] * 3),
        (stats.binom(2, 0.5), [0, 1, 2], [0.25, 0.5, 0.25]),
        (stats.randint(3, 6, 0.1), [3.1, 4.1, 5.1], [1 / 3] * 3),
        (stats.rv_discrete(values=([0.5, 1.7], [0.25, 0.75])), [0.5, 1.7], [0.25, 0.75]),
        (stats.rv_discrete(values=([0.5, 1.7], [0.25, 0.75]))(1), [1.5, 2.7], [0.25, 0.75]),
    ],
)
def test_a_numeric_input_takes_a_few_values(given, values, chances):
    marginal = read_marginal("load", given)
    found, counts = np.unique(marginal.from_normal(stats.norm.ppf((np.arange(120) + 0.5) / 120)), return_counts=True)
    np.testing.assert_allclose([found, counts / 120], [values, chances])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (entry("truncnorm", a=4, b=6, loc=5, scale=0.5), "between 7 and 8.*give lower and upper"),
        (stats.truncnorm(0, np.inf, 5, 1), "between 5 and inf"),
        (entry("lognormal", s=0.1, loc=5), "has the mean 6.005.*Give mean and sd"),
        ([2, 8], "only the two values 2 and 8"),
    ],
)
def test_a_likely_slip_draws_a_warning(given, message):
    with pytest.warns(DataWarning, match=message):
        read_marginal("load", given)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("norm", "needs a number, or a distribution"),
        (stats.beta, r"needs its parameters: beta\(a, b\)"),
        (stats.norm(0, -1), "not finite"),
        ({"loc": 1}, "needs the name of a distribution"),
        (entry("nrom"), "no distribution 'nrom'. Did you mean 'norm'"),
        (entry("describe"), "no distribution 'describe'"),
        (entry("beta", a=1), "also needs 'b'"),
        (entry("beta", mean=1, sd=0.1), "or lower and upper"),
        (entry("beta", mean=1, sd=3, lower=0, upper=2), "no distribution between 0 and 2"),
        (entry("beta", a=2, b=2, upper=8), "needs both lower and upper"),
        (entry("uniform", lower=1), "needs both lower and upper"),
        (entry("triang", mode=9, lower=0, upper=2), "must lie between"),
        (entry("lognorm", mean=-1, sd=1), "its mean cannot be -1"),
        (entry("cauchy", mean=1, sd=1), "no finite mean and sd"),
        (entry("norm", mean=1), "give both mean and sd"),
        (entry("norm", mean=0, cov=0.1), "cov is sd over mean"),
        (NORMAL | {"sd": 1}, "in place of loc and scale"),
        (NORMAL | {"sigma": 1}, "no parameter 'sigma'. It has 'loc', 'scale', 'mean', 'sd'"),
        (NORMAL | {"loc": "1,5"}, "loc must be a finite number"),
        (NORMAL | {"loc": 10**400}, "loc must be a finite number"),
        (NORMAL | {"scale": 0}, "scale must be positive"),
        (NORMAL | {"lower": 2, "upper": 1}, r"lower \(2\) must be below upper \(1\). Swap"),
        (NORMAL | {"lower": 20}, "almost never"),
        ([1, "a", 3], "needs a list of numbers"),
        ({1: 0.5, 2: 0.3}, "add up to 0.8"),
    ],
)
def test_a_bad_entry_is_explained(given, message):
    with pytest.raises(SettingsError, match=f"The input 'load'.*{message}"):
        read_marginal("load", given)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="It came with scipy 1.16.")
def test_a_discrete_distribution_of_the_newer_classes_takes_only_its_own_values():
    scores = np.linspace(-4, 4, 2001)
    found = read_marginal("faults", stats.Binomial(n=10, p=0.3)).from_normal(scores)
    np.testing.assert_array_equal(found, stats.binom(10, 0.3).ppf(stats.norm.cdf(scores)))

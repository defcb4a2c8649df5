"""Arguments that can be fitted, but would give a wrong answer without a warning."""

import numpy as np
import pandas as pd
import pytest

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis import validate
from mfgp_embed.errors import DataWarning
from tests.surrogate.cases import TOKEN, points, table, truth

pytestmark = pytest.mark.filterwarnings(
    "error::mfgp_embed.errors.DataWarning", "ignore::mfgp_embed.errors.ConvergenceWarning"
)


def arguments(x, y, levels):
    return {"X": pd.DataFrame(x), "y": pd.Series(y), "fidelity": pd.Series(levels)}


def shuffled(given, name):
    return given | {name: given[name].sample(frac=1, random_state=0)}


@pytest.mark.parametrize("name", ["X", "y", "fidelity"])
def test_fit_warns_of_an_index_in_another_order(name):
    with pytest.warns(DataWarning, match="same index in different orders") as caught:
        MultiFidelityGP(**TOKEN | {"noise_model": "gaussian"}).fit(**shuffled(arguments(*table()), name))
    assert name in str(caught[0].message).split()[:3]
    assert caught[0].filename == __file__


@pytest.mark.parametrize("name", ["y", "fidelity", "sample_weight"])
def test_score_and_validate_warn_too(token, name):
    given = arguments(points(), truth(points()), np.ones(40))
    with pytest.warns(DataWarning, match=f"X and {name} have the same index in different orders"):
        token.score(**shuffled(given | {"sample_weight": pd.Series(np.ones(40))}, name))
    if name in given:
        with pytest.warns(DataWarning, match=f"X and {name} have the same index in different orders"):
            validate(token, **shuffled(given, name), expensive_only=False)


def test_other_disagreements_of_indices(token):
    x, y = pd.DataFrame(points()), pd.Series(truth(points()))
    with pytest.warns(DataWarning, match="overlap but differ"):
        token.score(x.sample(30, random_state=0), y.sample(30, random_state=1))
    repeated = np.tile(np.arange(20), 2)
    with pytest.warns(DataWarning, match="different orders"):
        token.score(x.set_axis(repeated), y.set_axis(repeated).sort_index())


def test_indices_that_show_no_fault_draw_no_warning(token):
    x, y = pd.DataFrame(points()).sample(30, random_state=0), pd.Series(truth(points())).sample(30, random_state=0)
    expected = token.score(x.to_numpy(), y.to_numpy())
    for same in (y, y.reset_index(drop=True), y.to_numpy(), y.set_axis([f"run {k}" for k in range(30)])):
        assert token.score(x, same) == expected


def test_fit_names_the_rows_of_a_failure_code():
    x, y, levels = table()
    y[[4, 33]] = -9999
    with pytest.warns(DataWarning, match=r"-9999 in 2 of 42 runs \(row 4.*33") as caught:
        MultiFidelityGP(**TOKEN | {"noise_model": "gaussian"}).fit(x, y, levels)
    assert caught[0].filename == __file__

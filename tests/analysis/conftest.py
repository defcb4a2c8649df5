"""Models of tables that hold more than numbers and scalar outputs, fitted once for all the analyses."""

import warnings

import pytest

from mfgp_embed import MultiFidelityGP
from tests.analysis.cases import SHORT, curve_runs, labelled_runs


@pytest.fixture(scope="session")
def labelled():
    """With a labelled input, an input that the cheap level lacks, and standard errors."""
    x, y, levels, se = labelled_runs(0)
    with warnings.catch_warnings(action="ignore"):
        return MultiFidelityGP(**SHORT).fit(x, y, levels, y_se=se)


@pytest.fixture(scope="session")
def curved():
    """A curve whose cheap level has a coarser grid, and a scalar."""
    with warnings.catch_warnings(action="ignore"):
        return MultiFidelityGP(**SHORT).fit(*curve_runs(0), curves=["Cp@*"])

"""Models of tables that hold more than numbers and scalar outputs, fitted once for all the analyses."""

import pytest

from tests.analysis.cases import curve_model, labelled_model


@pytest.fixture(scope="session")
def labelled():
    return labelled_model()


@pytest.fixture(scope="session")
def curved():
    return curve_model()

"""Fits that many tests share. No test may change them."""

import numpy as np
import pandas as pd
import pytest

from tests.surrogate.cases import LINEAR, TOKEN, fit, power_law_table, table


@pytest.fixture(scope="session")
def model():
    return fit(*table(), chains=2, warmup=25, draws=15)


@pytest.fixture(scope="session")
def linear():
    return fit(*table(), **LINEAR)


@pytest.fixture(scope="session")
def token():
    return fit(*table(), TOKEN)


@pytest.fixture(scope="session")
def named():
    """Two outputs from DataFrames, with words for levels. The second is 10 - 3 times the first, and failed once."""
    x, y, levels = table()
    outputs = pd.DataFrame({"drag": y, "L/D": 10 - 3 * y})
    outputs.loc[3, "L/D"] = np.nan
    return fit(pd.DataFrame(x, columns=["span", "chord", "twist"]), outputs, np.array(["coarse", "fine"])[levels])


@pytest.fixture(scope="session")
def learned():
    """A power law, whose scales the fit has to find."""
    return fit(*power_law_table(), warmup=25, draws=12)


@pytest.fixture(scope="session")
def logged():
    """The same runs, with the scales given."""
    return fit(*power_law_table(), output_transform="log", log_inputs=["speed", "size"], link="linear")

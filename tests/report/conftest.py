"""Pages rank the inputs on few samples here."""

import pytest

from tests.shortcuts import few_samples


@pytest.fixture(scope="module", autouse=True)
def _few_samples():
    with few_samples():
        yield

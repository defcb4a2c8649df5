from tests.analysis.conftest import curved, labelled  # noqa: F401

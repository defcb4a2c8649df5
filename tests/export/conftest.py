"""Fits that these tests share with those of the estimator."""

from tests.surrogate.conftest import token  # noqa: F401

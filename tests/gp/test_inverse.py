import pytest
import torch
from mfgp_embed.gp.inverse import factorize_and_invert


def positive_definite(size):
    root = torch.randn(size, size + 3, generator=torch.Generator().manual_seed(size), dtype=torch.float64)
    return root @ root.mT + torch.eye(size)


@pytest.mark.parametrize("size", [0, 1, 64, 65, 259])  # not halved, halved once, and halved unevenly several times
def test_the_factor_and_inverse_match_torch(size):
    matrix = positive_definite(size)
    inverse = torch.full_like(matrix, torch.nan)
    factor = factorize_and_invert(matrix.clone(), inverse)
    torch.testing.assert_close(factor, torch.linalg.cholesky(matrix))
    torch.testing.assert_close(inverse, matrix.inverse())


@pytest.mark.parametrize("entry", [-1.0, torch.nan])
def test_a_matrix_without_a_factor_gives_none(entry):
    matrix = positive_definite(70)
    matrix[40, 40] = entry
    assert factorize_and_invert(matrix, torch.empty_like(matrix)) is None

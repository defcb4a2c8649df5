"""What decides a sweep's speed on a GPU: how many operations it launches, and how often it waits for a value."""

from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from mfgp_embed.gp import likelihood, linear_algebra
from mfgp_embed.inference.mcmc.chain import Sampler
from mfgp_embed.inference.mcmc.effort import EFFORTS
from mfgp_embed.inference.mcmc.state import Phase
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.starts.points import initial_hyperparameters
from tests.model.cases import DEFAULT, EVERYTHING, make_case

# These return a Python value, have a result whose shape depends on values, or look at values inside their kernel.
READING_OPERATIONS = {
    *("_local_scalar_dense", "item", "is_nonzero", "equal", "allclose"),
    *("nonzero", "masked_select", "_unique2", "unique_dim", "unique_consecutive", "bincount", "repeat_interleave"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_matrix_exp", "cholesky_inverse", "multinomial"),
}
READING_METHODS = ("tolist", "numpy", "cpu")


class Count(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operations, self.reads = 0, Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        self.operations += 1
        indexes = name in ("index", "index_put", "index_put_", "_index_put_impl_")
        if name in READING_OPERATIONS or (indexes and any(at is not None and at.dtype == torch.bool for at in args[1])):
            self.reads[name] += 1
        return func(*args, **kwargs or {})


@contextmanager
def counted():
    """On a CPU, the reading methods pass no dispatcher, and so are wrapped."""

    def wrapped(name, method):
        def call(*args, **kwargs):
            count.reads[name] += 1
            return method(*args, **kwargs)

        return call

    with ExitStack() as stack:
        for name in READING_METHODS:
            stack.enter_context(patch.object(torch.Tensor, name, wrapped(name, getattr(torch.Tensor, name))))
        count = stack.enter_context(Count())
        yield count


def count_sweep(chains, switches, solve=linear_algebra._solve_by_torch, warming_up=False):
    case = make_case(counts=(8, 4), input_dim=6, dim=4, **switches).batch(chains)
    sampler, generator = (
        Sampler(Posterior(case.problem), EFFORTS["standard"].projection_steps),
        torch.Generator().manual_seed(0),
    )
    state = sampler.initial_state(initial_hyperparameters(case.problem).repeat(chains, 1), case.projection)
    with patch.object(likelihood, "solve", solve), counted() as count:
        sampler.sweep(generator, state, Phase(1, 100 * warming_up))
    return count


@pytest.mark.parametrize("warming_up", [False, True], ids=["sampling", "warm-up"])
@pytest.mark.parametrize("switches", [DEFAULT, EVERYTHING], ids=["default", "nonlinear link"])
def test_eight_chains_take_hardly_more_operations_than_one_and_few_reads(switches, warming_up):
    one, eight = (count_sweep(chains, switches, warming_up=warming_up) for chains in (1, 8))
    print(f"Operations: {one.operations} and {eight.operations}. Reads: {dict(eight.reads)}.")
    assert 0 < eight.operations <= 1.5 * one.operations
    assert eight.reads.total() <= 8


def test_the_counts_expose_the_host_solver_and_a_loop_over_chains():
    assert count_sweep(1, DEFAULT, linear_algebra._solve_by_lapack).reads.total() > 8

    def one_by_one(matrix, y):
        return linear_algebra.Solved(
            *map(torch.stack, zip(*map(linear_algebra._solve_by_torch, matrix, y), strict=True))
        )

    one, many = (count_sweep(chains, DEFAULT, one_by_one).operations for chains in (1, 32))
    assert many > 1.5 * one


@pytest.mark.parametrize(
    "read",
    [
        lambda x: float(x.sum()),
        lambda x: bool(x.any()),
        lambda x: x.tolist(),
        lambda x: x.numpy(),
        lambda x: x.nonzero(),
        lambda x: x[x > 0],
        lambda x: x.unique(),
        lambda x: x.equal(x),
        torch.linalg.cholesky,
        torch.linalg.inv,
        torch.linalg.eigvalsh,
        torch.matrix_exp,
    ],
)
def test_each_kind_of_read_is_counted(read):
    matrix = torch.eye(2)
    with counted() as count:
        matrix @ matrix
        before = count.reads.total()
        read(matrix)
    assert before == 0 < count.reads.total()

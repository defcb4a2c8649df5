"""The kernel as a torch module: GPyTorch's own checks, copies, batches, dtypes and devices."""

import copy
import io
import pickle
import unittest

import geoopt
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.priors import GammaPrior, NormalPrior
from gpytorch.test import base_kernel_test_case
from torch.testing import assert_close

from mfgp_embed import AutoregressiveMultiFidelityKernel as Kernel
from mfgp_embed.gp.langevin_prior import MatrixLangevinPrior

EVERYTHING = {"relevance": True, "residual": True, "constant": True, "nugget": True, "rho": "linear"}


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def rows(*shape):
    """Three inputs and one of two levels."""
    return torch.cat([torch.randn(*shape, 3), torch.randint(2, (*shape, 1))], -1)


def scrambled(kernel):
    for parameter in kernel.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return kernel


def full_kernel():
    priors = {
        "projection_prior": MatrixLangevinPrior(torch.randn(3, 2)),
        "outputscale_prior": GammaPrior(2.0, 1.0),
        "rho_prior": NormalPrior(1.0, 1.0),
    }
    return scrambled(Kernel(3, 2, 2, base_kernels=[MaternKernel(), MaternKernel()], **EVERYTHING, **priors))


def log_prior(kernel):
    return sum(prior.log_prob(closure(module)).sum() for _, module, prior, closure, _ in kernel.named_priors())


class TestBareKernel(unittest.TestCase, base_kernel_test_case.BaseKernelTestCase):
    def options(self, batch_shape):
        return {}

    def create_kernel_no_ard(self, embedding_dim=1, **kwargs):
        torch.manual_seed(1)  # the mixin compares kernels that it builds separately
        input_dim = 5 if self._testMethodName == "test_active_dims_range" else 3
        return scrambled(Kernel(input_dim, embedding_dim, 2, **self.options(kwargs.get("batch_shape")), **kwargs))

    def create_kernel_ard(self, num_dims, **kwargs):
        return self.create_kernel_no_ard(embedding_dim=num_dims, **kwargs)

    def create_data_no_batch(self):
        x = torch.randn(20, 10)
        x[:, [6, 8]] = torch.randint(2, (20, 2)).float()  # the last columns of the mixin's two active_dims
        return x

    def create_data_single_batch(self):
        return rows(2, 3)

    def create_data_double_batch(self):
        return rows(3, 2, 20)


class TestKernelWithAllOptions(TestBareKernel):
    def options(self, batch_shape):
        return EVERYTHING


class TestKernelWithBaseKernels(TestBareKernel):
    def options(self, batch_shape):
        return {"base_kernels": [MaternKernel(batch_shape=batch_shape), MaternKernel()]}


def through_torch_save(kernel):
    file = io.BytesIO()
    torch.save(kernel, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


def through_pickle(kernel):
    return pickle.loads(pickle.dumps(kernel))


def through_state_dict(kernel):
    file, other = io.BytesIO(), full_kernel()
    torch.save(kernel.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return other


@pytest.mark.parametrize("duplicate", [copy.deepcopy, through_pickle, through_torch_save, through_state_dict])
def test_copies_are_equal_and_independent(duplicate):
    kernel, x = full_kernel(), rows(6)
    matrix, prior = kernel(x).to_dense(), log_prior(kernel).detach()
    other = duplicate(kernel)
    scrambled(kernel)
    assert torch.equal(other(x).to_dense(), matrix)
    assert torch.equal(log_prior(other), prior)
    assert isinstance(other.raw_projection, geoopt.ManifoldParameter)
    assert isinstance(other.raw_projection.manifold, geoopt.EuclideanStiefelExact)
    assert other.raw_projection.requires_grad


@pytest.mark.parametrize("duplicate", [copy.deepcopy, through_pickle, lambda kernel: kernel.expand_batch(2)[0]])
def test_a_fixed_rho_stays_fixed(duplicate):
    other = duplicate(Kernel(3, 2, 2, rho=-0.5))
    assert other.rho.tolist() == [-0.5]
    assert not other.raw_rho.requires_grad


def test_double_keeps_the_manifold_and_is_orthonormal_to_double_precision():
    kernel = full_kernel().to(torch.float64)
    assert isinstance(kernel.raw_projection, geoopt.ManifoldParameter)
    assert kernel.projection_prior.parameter.dtype == torch.float64
    assert_close(kernel.projection.T @ kernel.projection, torch.eye(2, dtype=torch.float64), rtol=0, atol=1e-14)


def test_result_has_the_inputs_dtype():
    kernel, x = full_kernel(), rows(6)
    assert_close(kernel(x.double()).to_dense(), kernel(x).to_dense().double(), rtol=1e-4, atol=1e-5)


def test_indexing_and_expanding_with_active_dims_and_base_kernels():
    bases = [ScaleKernel(MaternKernel(batch_shape=torch.Size([2]))), MaternKernel()]
    kernel, x = scrambled(Kernel(2, 2, 2, base_kernels=bases, active_dims=[0, 2, 3])), rows(6)
    matrices = kernel(x).to_dense()
    assert kernel.batch_shape == (2,)
    assert_close(kernel[1](x).to_dense(), matrices[1])
    assert_close(kernel.expand_batch(3, 2)(x).to_dense(), matrices.expand(3, 2, 6, 6))
    assert_close(kernel.expand_batch(3, 2)[2, 0](x).to_dense(), matrices[0])


def test_expanded_members_can_be_set_separately():
    kernel = Kernel(3, 2, 2).expand_batch(torch.Size([2]))
    kernel.rho = torch.tensor([[1.0], [-1.0]])
    assert [kernel[0].rho.item(), kernel[1].rho.item()] == [1, -1]


def test_pyro_samples_load_as_a_batch():
    kernel, x = Kernel(3, 2, 2, rho_prior=NormalPrior(1.0, 1.0)), rows(6)
    expected = [copy.deepcopy(kernel).initialize(rho=rho)(x).to_dense() for rho in (0.5, -2.0)]
    kernel.pyro_load_from_samples({"rho_prior": torch.tensor([[0.5], [-2.0]])})
    assert_close(kernel(x).to_dense(), torch.stack(expected))


def test_stays_on_its_device_when_the_default_is_another():
    x, projection = rows(6), torch.randn(3, 2)

    def run():
        torch.manual_seed(1)
        with torch.device("cpu"):
            kernel = Kernel(3, 2, 2, **EVERYTHING, projection_prior=MatrixLangevinPrior(projection))
        kernel.projection, kernel.lengthscale, kernel.relevance = projection, 2.0, [1.0, 2.0, 3.0]
        matrix = kernel(x).to_dense()
        (matrix.sum() + log_prior(kernel)).backward()
        return matrix, kernel.expand_batch(2)[1](x, diag=True), kernel.raw_projection.grad

    with torch.device("meta"):
        results = run()
    assert_close(results, run())


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_equals_cpu():
    kernel, x = full_kernel().double(), rows(6).double()
    on_cuda = copy.deepcopy(kernel).cuda()
    matrix, expected = on_cuda(x.cuda()).to_dense(), kernel(x).to_dense()
    (matrix.sum() + log_prior(on_cuda)).backward()
    (expected.sum() + log_prior(kernel)).backward()
    assert isinstance(on_cuda.raw_projection, geoopt.ManifoldParameter)
    assert_close(matrix, expected.cuda())
    assert_close(on_cuda.raw_projection.grad, kernel.raw_projection.grad.cuda())

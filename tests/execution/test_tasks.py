import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from mfgp_embed.execution.tasks import Batch, Seed, Task
from tests.execution.cases import run_here


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


@pytest.fixture
def _two_threads():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    with threadpool_limits(2, "blas"):
        yield
    torch.set_num_threads(threads)


@pytest.mark.usefixtures("_two_threads")
def test_a_task_runs_on_one_thread_and_gives_the_others_back():
    before = blas_threads()
    result = Task(lambda: {"threads": torch.tensor([torch.get_num_threads(), *blas_threads()])}, ())()
    assert set(result["threads"].tolist()) == {1}
    assert (torch.get_num_threads(), blas_threads()) == (2, before)
    with pytest.raises(ZeroDivisionError):
        Task(lambda: 1 / 0, ())()
    assert (torch.get_num_threads(), blas_threads()) == (2, before)


def test_results_are_plain_tensors_with_their_own_storage():
    whole = torch.arange(6.0, requires_grad=True).reshape(2, 3)
    part = Task(lambda matrix: {"part": matrix.mT[1:]}, (whole,))()["part"]
    assert part.tolist() == [[1, 4], [2, 5]]
    assert (part.is_contiguous(), part.storage_offset(), part.requires_grad) == (True, 0, False)


def test_seeds_repeat_and_their_streams_are_unrelated():
    def stream(seed):
        return torch.randn(2500, generator=seed.generator(torch.device("cpu")))

    root = Seed((0,))
    assert torch.equal(stream(root.child("chain").child(1)), stream(Seed((0, "chain", 1))))
    seeds = [root, Seed((1,)), root.child(0), root.child("0"), root.child(1, 2), root.child(2, 1), root.child(12)]
    correlations = torch.stack([stream(seed) for seed in seeds]).corrcoef().triu(1)
    assert correlations.abs().max() < 4 / 2500**0.5


def test_a_procedure_is_sent_each_batchs_results_in_order():
    def procedure():
        first = yield Batch([Task(lambda k: {"k": torch.tensor(k)}, (k,)) for k in (7, 2)], "first")
        [second] = yield Batch([Task(lambda a, b: {"k": a["k"] - b["k"]}, tuple(first))], "second")
        return int(second["k"])

    assert run_here(procedure()) == 5

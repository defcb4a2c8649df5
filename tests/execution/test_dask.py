"""A real Dask scheduler and its workers, as processes on loopback."""

import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, suppress

import pytest
import torch

from mfgp_embed.errors import MfgpError, SettingsError
from mfgp_embed.execution import runner
from mfgp_embed.execution.tasks import Batch, Task
from mfgp_embed.inference.mcmc.sampling import advance
from tests.surrogate.cases import fit, same_draws, table

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
PATIENCE = 300


@pytest.fixture
def dask(tmp_path):
    """Starts a `dask` command, and ends it with the test. Left to themselves, its libraries would use two threads."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "2")
    environment = os.environ | threads | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
    with ExitStack() as stack:

        def start(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
            process = stack.enter_context(subprocess.Popen(command, env=environment, cwd=tmp_path))
            stack.callback(process.kill)
            return process

        yield start


def test_a_fit_survives_the_loss_of_a_worker_with_the_same_draws(dask, tmp_path, monkeypatch):
    settings = {"chains": 2, "warmup": 10, "draws": 6}
    card = tmp_path / "scheduler.json"
    dask("scheduler", "--port", "0", "--scheduler-file", str(card))
    local = fit(*table(), **settings)

    with distributed.Client(scheduler_file=str(card), set_as_default=False, timeout=PATIENCE) as client:
        address = client.scheduler.address
        assert address.startswith("tcp://127.0.0.1:")
        with pytest.raises(SettingsError, match="has no workers"):
            fit(*table(), scheduler=address)
        workers = [dask("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]
        client.wait_for_workers(2, PATIENCE)

        def report():
            from threadpoolctl import threadpool_info

            threads = [torch.get_num_threads()] + [pool["num_threads"] for pool in threadpool_info()]
            return {"pid": torch.tensor(os.getpid()), "threads": torch.tensor(max(threads))}

        with runner.open_workers(1, address) as run:
            reports = [each.result() for each in [run.submit(Task(report, ())) for _ in range(4)]]
        assert {int(each["pid"]) for each in reports} == {worker.pid for worker in workers}
        assert {int(each["threads"]) for each in reports} == {1}

        def doom_one(marker):
            """Run on the workers: the first to finish a stretch of a chain is killed before it can hand that in."""
            call = Task.__call__

            def call_and_die(task):
                result = call(task)
                if task.function is advance:
                    with suppress(FileExistsError):
                        os.mkdir(marker)
                        os.kill(os.getpid(), signal.SIGKILL)
                return result

            Task.__call__ = call_and_die

        client.run(doom_one, str(tmp_path / "killed"))
        monkeypatch.setattr("mfgp_embed.execution.tasks._one_thread", lambda: pytest.fail("A task ran on the client."))
        remote = fit(*table(), scheduler=address, **settings)
        assert {worker.poll() for worker in workers} == {None, -signal.SIGKILL}
        with runner.open_workers(1, address) as run:  # SciPy has loaded a BLAS of its own since the first report
            assert int(run.submit(Task(report, ())).result()["threads"]) == 1
    assert same_draws(remote, local)


def test_an_address_where_nothing_listens(monkeypatch):
    monkeypatch.setattr(runner, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        with pytest.raises(SettingsError, match="Cannot reach a Dask scheduler"):
            fit(*table(), scheduler=f"tcp://127.0.0.1:{held.getsockname()[1]}")


def test_a_lost_cluster_is_explained(tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path), "processes": False}
    with distributed.LocalCluster(n_workers=1, protocol="tcp", **options) as cluster:
        closing = threading.Timer(1, cluster.close)

        def fit():
            with runner.open_workers(1, cluster.scheduler_address) as run:
                cluster.scale(0)
                cluster.sync(cluster._correct_state)
                closing.start()
                runner.run_together({"fit": (Batch([Task(dict, ())], "waiting") for _ in range(1))}, run, None, False)

        with pytest.raises(MfgpError, match="--resume"):
            fit()
        closing.join()

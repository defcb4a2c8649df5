"""A small study, and a simulator that notes each of its calls and misbehaves on request."""

import json
import sys
import time

import psutil
import pytest

from mfgp_embed.tables import format_yaml

SOLVER = """
import json, os, pathlib, signal, subprocess, sys, time

home, number = pathlib.Path(__file__).parent, str(int(pathlib.Path.cwd().name))
run = json.loads(pathlib.Path("inputs.json").read_text())
trouble = json.loads((home / "trouble.json").read_text())
trouble = trouble.get(number, trouble.get("all"))


def note(event, **more):
    with (home / "calls.jsonl").open("a") as stream:
        stream.write(json.dumps({"event": event, "number": int(number), **more}) + "\\n")


pids = [os.getpid()]
if trouble in ("hang", "daemon"):
    pids.append(subprocess.Popen(["sleep", "600"], start_new_session=True).pid)
if trouble == "wrapper":
    pids.append(subprocess.Popen(["sleep", "600"]).pid)
if trouble == "graceful":
    pathlib.Path("outputs.json").write_text('{"y": 99}')
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
note("start", pids=pids, threads=os.environ.get("OMP_NUM_THREADS"))
print("solving", flush=True)
while trouble in ("hang", "graceful", "wrapper") and not (home / "release").exists():
    time.sleep(0.05)
if trouble == "crash":
    sys.exit("the mesh is tangled")
outputs = {"y": (run["x"] - 0.3) ** 2 + 0.1 * (run["fidelity"] == "coarse"), "note": "text"}
texts = {"garbage": "{", "nan": '{"y": NaN}', "word": '{"y": "1"}', "misnamed": '{"Y": 1}', "list": "[1]"}
if trouble != "silent":
    pathlib.Path("outputs.json").write_text(texts.get(trouble, json.dumps(outputs)))
note("end")
"""
# The fit is not the subject, and this one is several times faster than any with an embedding.
QUICK = {"method": "map", "embedding": False, "effort": "quick", "n_jobs": 1}
PATIENCE = 300


class Bench:
    """A folder with `solve.py`, whose name a shell would misread."""

    def __init__(self, folder):
        self.folder, self.out, self.file = folder, folder / "study", folder / "study.yaml"
        folder.mkdir()
        (folder / "solve.py").write_text(SOLVER)
        (folder / "calls.jsonl").touch()
        self.trouble({})

    def write(self, **keys):
        usual = {"inputs": {"x": [0, 1]}, "levels": {"coarse": 1, "fine": 2}, "objectives": {"y": "minimize"}}
        usual |= {"simulator": [sys.executable, "-S", "solve.py"], "budget": 8, "sizes": [4, 2], "out": "study"}
        self.file.write_text(format_yaml(usual | {"model": QUICK} | keys))
        return self.file

    def trouble(self, by_run):
        (self.folder / "trouble.json").write_text(json.dumps(by_run))

    def calls(self, event):
        lines = (self.folder / "calls.jsonl").read_text().split("\n")[:-1]
        return [call for call in map(json.loads, lines) if call["event"] == event]

    def numbers(self, event):
        return sorted(call["number"] for call in self.calls(event))

    def living(self):
        """The processes of the simulator that have not ended."""
        found = []
        for pid in (pid for call in self.calls("start") for pid in call["pids"]):
            try:
                found += [pid] * (psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
            except psutil.NoSuchProcess:
                continue
        return found

    def wait_until(self, condition):
        end = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < end
            time.sleep(0.05)


@pytest.fixture
def bench(tmp_path):
    return Bench(tmp_path / "a study; $HOME")


@pytest.fixture(scope="session")
def quick():
    """Settings for a very short fit."""
    return QUICK


@pytest.fixture
def no_page(monkeypatch):
    """Its plots take longer than such a fit."""
    monkeypatch.setattr("mfgp_embed.study.planner.write_study_page", lambda *_: None)

"""A study's reach grows while its steps succeed, shrinks when they do not, and outlives the process."""

import json

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from mfgp_embed import MultiFidelityGP
from mfgp_embed.next_runs.goal import read_goal
from mfgp_embed.next_runs.search import Search
from mfgp_embed.study import Study
from mfgp_embed.study.planner import next_radius

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")
OLD = [[0.0, 0.0], [2.0, 0.0]]


@pytest.fixture(scope="module")
def model():
    """Each output is one of the two inputs."""
    x = np.random.default_rng(0).uniform(-2, 12, (12, 2))
    return MultiFidelityGP(method="map", embedding=False, effort="quick", n_jobs=1).fit(x, x)


@pytest.mark.parametrize(
    ("second", "old", "new", "reach", "expected"),
    [
        pytest.param(None, OLD, [[1, 1], [8, 8]], 1.0, 1.5, id="a full step succeeds"),
        pytest.param(None, OLD, [[10, 0]], 1.0, 1.2, id="a shorter step succeeds"),
        pytest.param(None, OLD, [[3, 0]], 1.0, 1.0, id="the reach did not bind"),
        pytest.param(None, OLD, [[1, 9]], 1.5, 1.0, id="no run is better"),
        pytest.param(None, OLD, [[1, 9]], 0.6, 0.5, id="the least reach"),
        pytest.param(None, [*OLD, [12, 12]], [[10, 0]], 1.0, 1.2, id="a better run is out of bounds"),
        pytest.param((None, 5), OLD, [[8, 8]], 1.5, 1.0, id="the better run is infeasible"),
        pytest.param((9.5, None), OLD, [[0, 8]], 1.0, 1.2, id="a worse run is nearer to feasible"),
        pytest.param("maximize", OLD, [[0, 8]], 1.0, 1.2, id="a run joins the front"),
    ],
)
def test_the_reach_after_a_round(model, second, old, new, reach, expected):
    first, other = names = model.output_names_
    aims = {first: "maximize"} | ({other: second} if isinstance(second, str) else {})
    goal = read_goal(aims, None, {other: second} if isinstance(second, tuple) else None, names, {})
    problem = Search(model.fit_, goal, dict.fromkeys(model.input_names_, (0, 10)), None, None, None, "fidelity")
    old, new = (torch.tensor(each, dtype=torch.float64) for each in (old, new))
    problem.radius = reach
    assert next_radius(problem, old, new) == pytest.approx(expected)


def test_steps_up_a_slope_grow_from_one_process_to_the_next(quick, tmp_path):
    names = [f"x{k}" for k in range(24)]
    keys = {"inputs": {name: [0, 1] for name in names}, "objectives": {"y": "maximize"}, "sizes": [40], "budget": 50}
    keys |= {"model": quick, "out": str(tmp_path / "study")}
    steps = []
    for count in (40, 1, 1):
        study = Study(keys)
        batch = study.ask(count)
        steps += [cdist(batch[names], study.runs[names]).min()] if count == 1 else []
        study.tell(batch.assign(y=batch[names].sum(axis=1)))
    assert steps[0] == pytest.approx(1, abs=0.01)
    assert 1.1 < steps[1] <= 1.5 + 1e-6

    # A second request with no new result does not count the same round again.
    regions = []
    for _ in range(2):
        Study(keys).ask()
        regions.append(json.loads((tmp_path / "study" / "state.json").read_text())["region"])
    assert regions[0] == regions[1]
    assert regions[0]["judged"] == 42

"""`check`, `fit` and `run` take the inputs, scales and levels from a study file."""

import json

import pytest

from mfgp_embed.cli.config import format_config, read_config

STUDY = """inputs:
  re: {log: [1e5, 1e7]}
  alloy: {choices: [2024, 7075, steel]}
  load: {distribution: norm, loc: 1, scale: 2}
levels: {rans: 1, les: 10}
objectives: {drag: minimize}
constraints: {lift: [1, null]}
reliability: 0.99
failed_value: 1e30
model: {effort: quick}
"""
RUNS = """load,re,alloy,fidelity,drag,lift,moment,note
1,2e5,2024,rans,1,2,3,a
2,3e6,7075,rans,2,3,4,b
3,4e5,2024,rans,1e30,1e30,5,c
4,5e6,2024,les,3,4,5,d
"""


@pytest.fixture
def files(tmp_path):
    (tmp_path / "study.yaml").write_text(STUDY)
    (tmp_path / "runs.csv").write_text(RUNS)
    return tmp_path / "runs.csv", "--study", tmp_path / "study.yaml"


def test_other_results_are_not_taken_for_inputs(cli, files):
    found = json.loads(cli("check", *files, "--json").out)
    assert (found["inputs"], found["outputs"], found["rows"]) == (["re", "alloy", "load"], ["drag", "lift"], 3)
    assert ([level["label"] for level in found["levels"]], list(found["labels"])) == (["rans", "les"], ["alloy"])
    assert [column["name"] for column in found["dropped_columns"]] == ["moment", "note"]


def test_a_flag_overrides_the_study(cli, files):
    found = json.loads(cli("check", *files, "--output=moment", "--ignore=alloy", "--json").out)
    assert (found["inputs"], found["outputs"]) == (["re", "load"], ["moment"])


def test_an_input_that_the_table_lacks_is_named(refused, files):
    files[0].write_text(RUNS.replace("load", "laod"))
    assert "no column 'load'. Did you mean 'laod'" in refused("check", *files)


def test_the_saved_settings_do_not_need_the_study(files, tmp_path):
    (tmp_path / "fit.yaml").write_text("runs: runs.csv\nstudy: study.yaml\nout: .\n")
    settings = read_config(tmp_path / "fit.yaml")
    assert (settings.log_inputs, settings.effort) == (["re"], "quick")
    (tmp_path / "study.yaml").unlink()
    (tmp_path / "again.yaml").write_text(format_config(settings))
    assert read_config(tmp_path / "again.yaml") == settings


def test_standard_errors_gradients_and_curves(cli, files):
    further = "constraints: {'u[1]': [0, 1]}\ncurve: 'u[*]'\nse: {y: s}\ngradient: 'dy_{input}'\n"
    files[2].write_text("inputs: {x: [0, 1]}\nobjectives: {y: minimize}\n" + further)
    files[0].write_text("x,y,s,dy_x,u[0],u[1]\n0.5,2,0.1,3,4,5\n")
    found = json.loads(cli("check", *files, "--json").out)
    assert (found["inputs"], found["outputs"], found["dropped_columns"]) == (["x"], ["y", "u[*]"], [])
    assert (found["standard_errors"]["y"]["mean"], found["gradients"]["y"]["mean"]) == (0.1, 3)


def test_conditions_are_those_that_the_study_states(cli, files):
    inputs = "inputs: {kind: {choices: [plain, ribbed]}, rib: [1, 3]}\nobjectives: {y: minimize}\n"
    files[2].write_text(inputs + "conditions: {rib: {kind: [ribbed]}}\n")
    files[0].write_text("kind,rib,y\nribbed,2,1\nplain,,3\n")  # One blank shows no rule.
    done = cli("check", *files, "--json")
    assert json.loads(done.out)["conditional_inputs"] == {"rib": {"parent": "kind", "absent_at": ["plain"]}}
    assert done.err == ""

"""Models saved by the first release open in this one. If this fails, mend the code: never make the files again."""

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from scipy.stats import multivariate_normal

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis.scores import fingerprint
from mfgp_embed.tensor_files import digest
from tests.surrogate.cases import LINEAR
from tests.surrogate.formats.fixtures import assert_holds, read_record
from tests.surrogate.formats.make_format_1 import FOLDER, KINDS, answers, own_kernel

# `named_columns` is older than the script that made the others, and its record has whole chains.
NAMES = [*KINDS, "named_columns"]


def load(kind, folder=None):
    """With a folder, the model is saved there in the newest format and read back."""
    model = MultiFidelityGP.load(FOLDER / f"{kind}.safetensors", **own_kernel(kind))
    if folder is None:
        return model
    model.save(folder)
    return MultiFidelityGP.load(folder, **own_kernel(kind))


def test_every_file_is_tested():
    assert {path.stem for path in FOLDER.iterdir()} == set(NAMES)


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("kind", NAMES)
def test_it_gives_the_recorded_answers(kind, saved_again, tmp_path):
    model, record = load(kind, tmp_path if saved_again else None), read_record(FOLDER / kind)
    found = answers(model, record["points"], None if kind == "named_columns" else 2)
    found["subspace"] = [found.get(f"subspace {k}") for k in range(len(model.output_names_))]
    if kind == "dropped_level":  # The record is wrong there, and the next test has the right value.
        del record["answers"]["draws of total_log_likelihood for y"]
    assert_holds(model.summary(), record["summary"])
    assert_holds(found, record["answers"])


@pytest.mark.parametrize("saved_again", [False, True])
def test_the_log_likelihood_beside_a_dropped_level_is_that_of_the_runs_in_use(saved_again, tmp_path):
    model = load("dropped_level", tmp_path if saved_again else None)
    output, exported = model.fit_.output(0), model.to_arviz().posterior["total_log_likelihood"].values.ravel()
    top, (centre, scale) = output.runs.levels == 1, (float(each[1]) for each in output.scaling)
    for k, draw in enumerate(output.kept.tolist()):
        root = scale * output.predictive(k).factor[top].numpy()
        expected = multivariate_normal(cov=root @ root.T).logpdf(output.runs.y[top].numpy() - centre)
        assert exported[draw] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("saved_again", [False, True])
def test_it_opens_whole(saved_again, tmp_path):
    model = load("named_columns", tmp_path if saved_again else None)
    assert (model.input_names_, model.output_names_) == (["span", "chord", "twist"], ["drag", "L/D"])
    assert model.levels_ == model.fidelity_order == ["panel", "rans"]
    assert (model.dim_, model.dim, model.chains, model.warmup, model.draws) == ([2, 2], 2, 2, 20, 8)
    assert (model.fit_.data.x.shape, model.fit_.data.y.isnan().nonzero().tolist()) == ((30, 3), [[3, 1]])
    assert LINEAR.items() <= model.get_params().items()  # so that a cross-validation is of the same model


@pytest.mark.parametrize("kind", ["three_levels_with_a_nugget", "linear_rho", "own_base_kernel"])
def test_the_validations_in_its_folder_still_belong_to_it(kind, tmp_path):
    """They hold the first release's fingerprint, which is that of the file's own tensors."""
    stored = load_file(FOLDER / f"{kind}.safetensors")
    tensors = {name: stored[f"data/{name}"] for name in ("x", "y", "levels")}
    tensors |= {"0/vectors": stored["0/draws/vectors"], "0/weights": stored["0/weights"]}
    expected = digest(tensors, ascii([["x0", "x1", "x2"], ["y"]]))
    assert fingerprint(load(kind)) == fingerprint(load(kind, tmp_path)) == expected


def test_its_runs_come_back_in_the_user_s_units():
    model = load("three_levels_with_a_nugget")
    data, runs = model.fit_.data, model.fit_.output(0).runs
    rows = data.rows_in("y", runs)
    torch.testing.assert_close(runs.x, data.x[rows])
    np.testing.assert_allclose(runs.y, data.y[rows, 0])

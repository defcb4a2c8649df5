"""Exported files against `predict`. The saved models of both formats stand in for fits."""

import json
from dataclasses import dataclass, replace

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
import torch

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import NumericalWarning, SettingsError
from mfgp_embed.export.onnx import decompositions, exporting
from mfgp_embed.model import RBF, Term
from tests.surrogate import every_kind
from tests.surrogate.cases import TOKEN, points
from tests.surrogate.formats import make_format_1, make_format_2
from tests.surrogate.formats.fixtures import read_record

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mfgp_embed.errors.ExtrapolationWarning")]

FOLDERS = {1: make_format_1.FOLDER, 2: make_format_2.FOLDER}


def load(kind, version=2):
    return MultiFidelityGP.load(FOLDERS[version] / f"{kind}.safetensors", **make_format_1.own_kernel(kind))


def run(path, x):
    return onnxruntime.InferenceSession(path).run(None, {"x": np.asarray(x, dtype=float)})


def metadata(path):
    return {entry.key: json.loads(entry.value) for entry in onnx.load(path).metadata_props}


def assert_agrees(model, found, expected):
    spread = np.nanstd(model.fit_.data.y.numpy(), 0)
    for k, (one, other) in enumerate(zip(found, expected, strict=True)):
        assert (one.shape, one.dtype) == (other.shape, np.float64)
        # Both sides search for the ends, to within a small share of the standard deviation.
        allowed = 1e-6 * spread + (1e-3 * expected[1] if k >= 2 else 0)
        assert np.array_equal(np.isnan(one), np.isnan(other))
        assert not (np.abs(one - other) > allowed).any()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.onnx"


@pytest.fixture(scope="module")
def two_outputs(tmp_path_factory):
    model, path = load("named_columns", 1), tmp_path_factory.mktemp("onnx") / "model.onnx"
    return model, path, model.to_onnx(path)


@pytest.mark.parametrize(
    ("kind", "version", "options"),
    [
        ("three_levels_with_a_nugget", 2, {"level": 1}),
        ("nonlinear_link", 2, {}),
        ("logarithms", 2, {"noise": True}),
        ("constant_level", 2, {"level": 0}),
        ("named_base_kernels", 2, {}),
        ("paper", 2, {}),
        ("own_base_kernel", 1, {}),
        ("linear_rho", 1, {"noise": True}),
    ],
)
def test_it_agrees_with_predict_inside_and_outside_the_runs(kind, version, options, path, capfd):
    model = load(kind, version)
    model.to_onnx(path, **options)
    x = np.r_[read_record(FOLDERS[version] / kind)["points"], model.fit_.data.x, 3 * points()]
    assert_agrees(model, run(path, x), model.predict_interval(x, **options))
    assert capfd.readouterr().err == ""  # onnxruntime has nothing to warn of


@pytest.mark.parametrize("options", [{"noise": True}, {"level": 0}])
def test_labels_lacking_inputs_standard_errors_gradients_and_a_curve(path, options):
    model, table = every_kind.fitted(), every_kind.designs(10)
    model.to_onnx(path, **options)
    found = metadata(path)
    assert (found["input_labels"], found["curves"]) == ({"metal": every_kind.METALS}, {"Cp@*": [0, 2, 3, 4]})
    assert (list(found["input_ranges"]), found["ignored_inputs"]) == (
        ["span [m]", "gap"],
        ["gap"] * ("level" in options),
    )
    table.loc[4, "metal"], table[found["ignored_inputs"]] = "unheard of", np.nan
    x = table.assign(metal=[[*every_kind.METALS, "unheard of"].index(each) for each in table["metal"]])
    assert_agrees(model, run(path, x), model.predict_interval(table, **options))


def test_a_curve_s_mean_only_file_and_fewer_draws(path):
    model, table = every_kind.fitted(), every_kind.designs(3)
    x, curve = table.assign(metal=[0, 1, 2]), [0, 2, 3, 4]
    whole = model.to_onnx(path, mean_only=True)
    np.testing.assert_allclose(run(path, x)[0][:, curve], model.predict(table)[:, curve], atol=1e-6)
    assert model.to_onnx(path, mean_only=True, draws=2).size < whole.size
    coefficients = [each.thinned(2).mean(torch.tensor(x.to_numpy()), 1) for each in model.fit_.curves[0].coefficients()]
    basis = model.fit_.curves[0].basis
    expected = basis.centre[1] + torch.stack(coefficients, 1) @ basis.modes[1]
    np.testing.assert_allclose(run(path, x)[0][:, curve], expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")
def test_a_conditional_input_is_ignored_where_it_is_absent(path):
    x = pd.DataFrame(points(12)[:, :2], columns=["span", "flap"]).assign(kind=["flapped", "plain"] * 6)
    x["flap"] = x["flap"].where(x["kind"] == "flapped")
    rough = 0.05 * np.sin(1e4 * x["span"])  # An exact plane leaves a nearly singular covariance, which rounds badly.
    model = MultiFidelityGP(**TOKEN).fit(x, x["span"] + x["flap"].fillna(0) + rough)
    model.to_onnx(path)
    coded = x.assign(kind=[0, 1] * 6)
    for given in (coded, coded.fillna(5.0)):
        assert_agrees(model, run(path, given), model.predict_interval(x))


@pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")
def test_a_nugget_in_many_inputs_leaves_no_doubt_at_the_runs(path):
    x = np.random.default_rng(0).random((30, 85))[np.r_[:30, :10]]  # Levels that share designs have a nugget.
    model = MultiFidelityGP(**TOKEN).fit(x, x[:, 0] + np.sin(1e4 * x[:, 1]), np.arange(40) // 30)
    assert model.to_onnx(path, level=0).errors["sd"] < 1e-6
    assert run(path, x[:30])[1].max() < 1e-6 * model.fit_.data.y.std()


def test_any_number_of_points(two_outputs):
    model, path, _ = two_outputs
    session, x = onnxruntime.InferenceSession(path), points(513)
    expected = model.predict_interval(x)
    for count in 0, 1, 2, 63, 64, 256, 257, 513:
        assert_agrees(model, session.run(None, {"x": x[:count]}), [each[:count] for each in expected])


def test_the_file_is_valid_and_all_in_float64(two_outputs):
    _, path, done = two_outputs
    onnx.checker.check_model(path, full_check=True)
    graph = onnx.load(path).graph
    assert onnx.TensorProto.FLOAT not in {each.data_type for each in graph.initializer}
    assert ([each.name for each in graph.input], [each.name for each in graph.output]) == (
        ["x"],
        ["mean", "sd", "lower", "upper"],
    )
    assert done.size == path.stat().st_size
    assert 0 < max(done.errors["mean"], done.errors["sd"]) < 1e-6
    assert 0 < max(done.errors["lower"], done.errors["upper"]) < 1e-4


def test_the_metadata(two_outputs):
    model, path, _ = two_outputs
    found, x = metadata(path), model.fit_.data.x
    assert (found["input_names"], found["output_names"]) == (["span", "chord", "twist"], ["drag", "L/D"])
    assert (found["levels"], found["level"], found["noise"]) == (["panel", "rans"], 1, False)
    assert found["input_ranges"]["chord"] == [x[:, 1].min(), x[:, 1].max()]


def test_a_point_that_is_not_finite_gives_nan_and_leaves_the_others_alone(two_outputs):
    model, path, _ = two_outputs
    x = points(100)
    expected = model.predict_interval(x)
    x[1, 0], x[5, 2] = np.nan, -np.inf
    for each in expected:
        each[[1, 5]] = np.nan
    assert_agrees(model, run(path, x), expected)


def test_the_mean_only_file_is_smaller_and_exact_without_an_output_transform(two_outputs, path):
    model, _, whole = two_outputs
    assert model.to_onnx(path, mean_only=True).size < whole.size * 0.75
    assert_agrees(model, run(path, points()), [model.predict(points())])


def test_an_approximate_file_states_its_error(path):
    model = load("logarithms")
    done = model.to_onnx(path, mean_only=True, draws=2)
    data = model.fit_.data
    x = exporting.check_points(data)
    error = np.abs(run(path, x)[0] - model.predict(x)).max() / data.y[data.levels == 2].numpy().std()
    assert error > 1e-4
    assert done.errors == {"mean": pytest.approx(error)}
    assert metadata(path)["draws"] == 2


@dataclass(frozen=True)
class Gamma(Term):
    profile = RBF()

    def features(self, values, inputs):
        return inputs.standardised.lgamma()

    def amplitude(self, values, inputs):
        return values["amplitude"][..., None]


def refusal(model, path, **options):
    """The message. The earlier file must be left as it was, with nothing beside it."""
    path.write_text("earlier")
    with pytest.raises(SettingsError) as caught:
        model.to_onnx(path, **options)
    assert (path.read_text(), list(path.parent.iterdir())) == ("earlier", [path])
    return str(caught.value)


def test_a_term_without_a_translation_is_refused(path):
    model = load("paper")
    [output] = model.fit_.outputs
    model.fit_.outputs[0] = replace(output, model=replace(output.model, terms=(*output.model.terms, Gamma())))
    assert "the torch operator 'lgamma'" in refusal(model, path)


def test_a_model_that_is_too_large_is_refused_with_what_would_fit(path, monkeypatch):
    monkeypatch.setattr(exporting, "LARGEST_FILE", 20_000)
    assert "(--mean-only) or at most" in refusal(load("logarithms"), path)
    monkeypatch.setattr(exporting, "LARGEST_FILE", 100)
    assert refusal(load("paper"), path).endswith("Keep only the mean (--mean-only).")


def test_a_graph_that_disagrees_with_torch_is_refused_or_warned_of(path, monkeypatch):
    monkeypatch.setitem(decompositions.DECOMPOSITIONS, "exp2", torch.exp)
    assert "differ from torch's" in refusal(load("paper"), path)
    monkeypatch.undo()
    monkeypatch.setattr(exporting, "TOLERANCE", 0.0)
    with pytest.warns(NumericalWarning, match="differ from torch's"):
        load("paper").to_onnx(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"draws": 0}, "at least 1"), ({"level": 7}, "Unknown level"), ({"noise": True, "mean_only": True}, "noise")],
)
def test_bad_arguments(path, options, message):
    assert message in refusal(load("paper"), path, **options)


def test_the_side_file_has_the_metadata_and_replaces_only_an_export_s(two_outputs, path):
    assert json.loads(two_outputs[1].with_name("model.onnx.json").read_text()) == metadata(two_outputs[1])
    (side := path.with_name("model.onnx.json")).write_text("my notes")
    with pytest.raises(SettingsError, match="no export wrote"):
        load("paper").to_onnx(path)
    assert (side.read_text(), path.exists()) == ("my notes", False)


def test_the_model_is_unchanged_and_inference_mode_does_no_harm(path):
    model = load("paper")
    before = model.predict_gradient(points())
    with torch.inference_mode():
        model.to_onnx(path)
    np.testing.assert_array_equal(model.predict_gradient(points()), before)

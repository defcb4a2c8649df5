"""`predict` adds the model's own numbers to the user's table."""

import numpy as np
import pandas as pd
import pytest

from mfgp_embed import MultiFidelityGP

NEW = "case;MACH;-twist;span\n007;0,5;-1;0,25\n=A1;0;0,5;-0,75\n"
POINTS = np.array([[0.25, -1, 0.5], [-0.75, 0.5, 0]])
SUFFIXES = ["mean", "sd", "lower", "upper"]
ADDED = [f"{name}_{suffix}" for name in ("drag", "L/D") for suffix in SUFFIXES]


@pytest.fixture
def words(fitted, tmp_path):
    def make(text=NEW, folder=fitted[0]):
        (tmp_path / "new.csv").write_text(text)
        return ["predict", folder, tmp_path / "new.csv", "--out", tmp_path / "out.csv"]

    return make


def written(tmp_path):
    return pd.read_csv(tmp_path / "out.csv", dtype={"case": str})


@pytest.mark.parametrize(
    ("flags", "arguments"), [([], {}), (["--level=0"], {"level": 0}), (["--noise"], {"noise": True})]
)
def test_inputs_are_matched_by_name_and_other_columns_kept(cli, words, fitted, tmp_path, flags, arguments):
    assert cli(*words(), *flags).status == 0
    frame = written(tmp_path)
    assert list(frame) == ["case", "MACH", "'-twist", "span", *ADDED]
    assert (frame["case"].tolist(), frame["span"].tolist()) == (["007", "'=A1"], [0.25, -0.75])
    model = MultiFidelityGP.load(fitted[0])
    expected = model.predict_interval(pd.DataFrame(POINTS, columns=model.input_names_), **arguments)
    for suffix, values in zip(SUFFIXES, expected, strict=True):
        np.testing.assert_allclose(frame[[f"drag_{suffix}", f"L/D_{suffix}"]], values, rtol=1e-9)


@pytest.mark.parametrize("rows", [0, 1])
def test_one_row_or_none(cli, words, tmp_path, rows):
    assert cli(*words("span,-twist,mach\n" + "0,0,0\n" * rows)).status == 0
    assert written(tmp_path).shape == (rows, 3 + len(ADDED))


def test_earlier_predictions_are_replaced_aloud(cli, words, tmp_path):
    cli(*words())
    first = written(tmp_path)
    assert "already has 'drag_mean'" in cli(*words((tmp_path / "out.csv").read_text())).err
    pd.testing.assert_frame_equal(written(tmp_path), first)


def test_a_far_point_draws_one_line_of_warning(cli, words):
    done = cli(*words("span,-twist,mach\n1000,0,0\n"))
    [line] = done.err.splitlines()
    assert line.startswith("Warning: ")
    assert "span" in line


@pytest.mark.filterwarnings("ignore::mfgp_embed.errors.ConvergenceWarning")
def test_a_model_saved_from_python(cli, words, tmp_path):
    x = np.linspace(0, 1, 8)[:, None]
    model = MultiFidelityGP(dim=1, effort="quick", chains=1, warmup=5, draws=8, n_jobs=1).fit(x, 3 * x[:, 0])
    model.save(tmp_path / "saved")
    assert cli(*words("x0\n0.5\n", tmp_path / "saved")).status == 0
    assert written(tmp_path)["y_mean"].item() == pytest.approx(model.predict([[0.5]]).item())


@pytest.mark.parametrize(
    ("text", "flag", "message"),
    [
        (NEW.replace("span", "spna"), "--noise", "no column 'span'. Did you mean 'spna'?"),
        (NEW.replace("0,25", ""), "--noise", "row 2, column 'span': the value is missing"),
        (NEW, "--level=2", "0 for 'low', 1 for 'high'"),
        (NEW, "--level=high", "0 for 'low', 1 for 'high'"),
        (NEW, "--out=out.xlsx", "the result is CSV"),
        (NEW, "--out=.", "Name a file"),
        (NEW, "--out=absent/out.csv", "there is no folder absent"),
    ],
)
def test_faults_write_nothing(refused, words, tmp_path, monkeypatch, text, flag, message):
    monkeypatch.chdir(tmp_path)
    assert message in refused(*words(text), flag)
    assert [path.name for path in tmp_path.iterdir()] == ["new.csv"]


def test_a_folder_without_a_whole_model(refused, words, folder, tmp_path):
    assert "holds no model.safetensors" in refused(*words(folder=tmp_path))
    file = folder / "model.safetensors"
    file.write_bytes(file.read_bytes()[:-100])
    assert str(file) in refused(*words(folder=folder))


@pytest.mark.slow
def test_stated_units_are_saved_reported_and_held_to(cli, refused, quick, words, tmp_path):
    (tmp_path / "runs.csv").write_text("span,lift\n[mm],[N]\n" + "".join(f"{k}000,{k}0.{k % 2}\n" for k in range(1, 7)))
    assert (
        cli("fit", tmp_path / "runs.csv", "--output=lift", *quick, "--method=map", "--out", tmp_path / "m").status == 0
    )
    assert all(words in (tmp_path / "m/report.html").read_text(encoding="utf-8") for words in ("span [mm]", " [N]"))
    assert "gives 'span' in 'm', but the model has it in 'mm'" in refused(*words("span\n[m]\n2.5\n", tmp_path / "m"))
    assert cli(*words("span\nmm\n2500\n", tmp_path / "m")).status == 0


@pytest.mark.parametrize(
    ("text", "flags", "warned"),
    [
        ("Fidelity;span;-twist;mach;DRAG\nLOW;0,25;-1;0,5;99,36\nlow;1;1;1;\n", [], "Rows with no output"),
        ("span,-twist,mach,drag\n0.25,-1,0.5,99.36\n", [], "taken as 'low'"),
        ("span,-twist,mach,drag\n0.25,-1,0.5,99.36\n", ["--given-level=0"], ""),
    ],
)
def test_given_runs(cli, words, fitted, save, tmp_path, text, flags, warned):
    done = cli(*words(), "--given", save(text), *flags)
    assert done.status == 0
    assert warned in done.err
    model = MultiFidelityGP.load(fitted[0])
    x = pd.DataFrame(POINTS, columns=model.input_names_)
    expected = model.condition(x[:1], [[99.36, np.nan]], "low").predict(x)
    np.testing.assert_allclose(written(tmp_path)[["drag_mean", "L/D_mean"]], expected, rtol=1e-9)
    assert expected[0, 0] != model.predict(x)[0, 0]


def test_given_runs_need_an_output(refused, words, save):
    assert "no value of any of the model's outputs" in refused(*words(), "--given", save("span,-twist,mach\n1,2,3\n"))

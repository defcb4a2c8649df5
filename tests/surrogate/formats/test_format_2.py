"""Models of format 2 keep their answers. If this fails, mend the code: never make the files again."""

import pytest

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import ModelFileError
from tests.surrogate.formats.fixtures import assert_holds, read_record
from tests.surrogate.formats.make_format_1 import answers, own_kernel
from tests.surrogate.formats.make_format_2 import FOLDER, KINDS, make
from tests.surrogate.test_storage import rewrite

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.errors.ExtrapolationWarning")


def assert_answers(kind, folder):
    model, record = MultiFidelityGP.load(folder / f"{kind}.safetensors", **own_kernel(kind)), read_record(folder / kind)
    assert_holds(model.summary(), record["summary"])
    assert_holds(answers(model, record["points"]), record["answers"])


@pytest.mark.parametrize("kind", KINDS)
def test_it_gives_the_recorded_answers(kind):
    assert_answers(kind, FOLDER)


def test_a_new_model_with_three_nonlinear_levels_gives_its_own_answers(tmp_path):
    make("nonlinear_link", tmp_path)
    assert_answers("nonlinear_link", tmp_path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda tensors, model: model["terms"][1].update(part="Future"),
            "'Future', which is not defined here. Upgrade",
        ),
        (
            lambda tensors, model: model["terms"].append({"part": "Linear", "fields": {}}),
            "its draws do not match its terms",
        ),
        (lambda tensors, model: tensors.pop("0/parameters/noise"), "its draws do not match its terms"),
        (lambda tensors, model: tensors.pop("0/model/inputs/gain"), "does not hold a whole model"),
        (lambda tensors, model: model["terms"].clear(), "does not hold a whole model"),
        (lambda tensors, model: model.update(link=None), "does not hold a whole model"),
    ],
)
def test_a_description_that_does_not_fit_is_refused(token, tmp_path, change, message):
    token.save(tmp_path / "model")
    rewrite(tmp_path / "model", lambda tensors, header: change(tensors, header["outputs"][0]["model"]))
    with pytest.raises(ModelFileError, match=message):
        MultiFidelityGP.load(tmp_path / "model")

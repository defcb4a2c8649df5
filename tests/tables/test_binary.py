"""Tables in NumPy, MATLAB and Parquet files."""

import io
import sys

import matio
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from mfgp_embed.data.limits import LIMITS
from mfgp_embed.errors import DataError, DataWarning, MissingExtraError
from mfgp_embed.tables import read_runs, read_table

pytestmark = pytest.mark.filterwarnings("error::mfgp_embed.errors.MfgpWarning", "ignore::DeprecationWarning")

X = np.random.default_rng(0).random((4, 2))
Y = X.sum(1)
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": Y})


def save_npz(path, arrays):
    with path.open("wb") as stream:
        np.savez_compressed(stream, **arrays)


WRITERS = {
    "npz": save_npz,
    "mat": lambda path, arrays: savemat(path, arrays, appendmat=False, do_compression=True),
    "mat struct": lambda path, arrays: savemat(path, {"data": arrays}, appendmat=False),
    "mat 7.3": lambda path, arrays: matio.save_to_mat(path, {name: np.asarray(each) for name, each in arrays.items()}),
    "parquet": lambda path, arrays: pd.DataFrame(arrays).to_parquet(path),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs"


def assert_runs(runs, names):
    assert list(runs.inputs) == names
    np.testing.assert_array_equal(np.hstack([runs.inputs, runs.outputs]), FRAME)


@pytest.mark.parametrize("form", WRITERS)
def test_vectors_are_columns_with_every_digit(path, form):
    WRITERS[form](path, {name: column.to_numpy() for name, column in FRAME.items()})
    assert_runs(read_runs(path, "y"), ["a", "b"])


@pytest.mark.parametrize("form", ["npz", "mat", "mat struct", "mat 7.3"])
@pytest.mark.parametrize("matrix", [X, X.T])
def test_a_matrix_gives_numbered_columns_either_way_round(path, form, matrix):
    WRITERS[form](path, {"X": matrix, "y": Y[:, None], "seed": 3.0})
    assert_runs(read_runs(path, "y"), ["X_1", "X_2"])


@pytest.mark.parametrize("form", ["npz", "mat"])
def test_names_levels_and_failures_beside_a_matrix(path, form):
    arrays = {"X": X, "names": ["span", "b"], "fidelity": ["low", "low", "low", "high"], "y": [1, np.nan, 2, 3]}
    WRITERS[form](path, arrays | {"grid": np.ones(7)})
    with pytest.warns(DataWarning, match="'grid' is left out"), pytest.warns(DataWarning, match="row 2"):
        runs = read_runs(path, "y")
    assert (list(runs.inputs), [runs.levels[k] for k in runs.index]) == (["span", "b"], ["low", "low", "high"])


def test_single_arrays(save):
    def npy(array):
        np.save(stream := io.BytesIO(), array)
        return save(stream.getvalue())

    assert_runs(read_runs([npy(X), npy(Y)], "y"), ["column_1", "column_2"])
    assert_runs(read_runs(npy(FRAME.to_numpy().astype(">f8")), "y", columns=["a", "b", "y"]), ["a", "b"])
    assert_runs(read_runs(npy(FRAME.to_records(index=False)), "y"), ["a", "b"])


def test_parquet_with_an_index_labels_and_gaps(path):
    frame = FRAME.assign(fidelity=pd.Categorical(["low"] * 3 + ["high"]), n=pd.array([1, None, 3, 4], "Int64"))
    frame.set_axis([7, 3, 9, 1]).to_parquet(path)
    with pytest.warns(DataWarning, match="'n' has no value in 1"):
        runs = read_runs(path, ["y", "n"])
    assert (list(runs.inputs), runs.count_runs(), runs.dropped) == (["a", "b"], [3, 1], [])


def test_parquet_names_its_extra(path, monkeypatch):
    FRAME.to_parquet(path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(MissingExtraError, match="'parquet' extra"):
        read_table(path)


def test_objects_are_never_unpickled(path):
    save_npz(path, {"X": X, "y": Y.astype(object)})
    with pytest.raises(DataError, match=r"holds pickled Python objects.*astype"):
        read_table(path)


@pytest.mark.parametrize(
    ("form", "limit"),
    [
        *((form, "stored values") for form in WRITERS),
        *((form, "bytes unpacked") for form in ("npz", "mat 7.3", "parquet")),
    ],
)
def test_limits(path, monkeypatch, form, limit):
    WRITERS[form](path, {"a": np.arange(50.0), "y": np.arange(50.0)})
    monkeypatch.setitem(LIMITS, limit, (10, ""))
    with pytest.raises(DataError, match=f"{limit}, and the limit is 10"):
        read_table(path)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
@pytest.mark.parametrize("form", ["struct", "table", "array of structs"])
def test_no_field_of_a_matlab_file_vanishes(path, version, form):
    levels, metals = ["low", "low", "low", "high"], ["steel", "alloy", "steel", "alloy"]
    frame = FRAME.assign(fidelity=pd.Series(levels, dtype="string"), metal=pd.Categorical(metals))
    frame = frame.assign(made=np.array(["2024-01-01"] * 4, "datetime64[s]"))
    value = {
        "struct": {name: column.to_numpy() for name, column in frame.items()}
        | {
            "fidelity": np.array(levels, np.dtypes.StringDType()),
            "metal": pd.Categorical(metals),
            "b": X[:, 1].astype(object),
        },
        "table": frame,
        "array of structs": np.array(
            list(frame.assign(made="2024-01-01").itertuples(index=False, name=None)), [(name, object) for name in frame]
        ),
    }
    matio.save_to_mat(path, {"runs": value[form]}, version=version)
    with pytest.raises(DataError, match=r"column 'made'.*--ignore"):
        read_runs(path, "y")
    runs = read_runs(path, "y", ignore="made")
    assert (runs.levels, runs.count_runs(), runs.inputs["metal"].tolist()) == (["low", "high"], [3, 1], metals)
    np.testing.assert_array_equal(runs.inputs[["a", "b"]], X)


def test_parquet_keeps_an_evenly_spaced_index_that_has_a_name(path):
    FRAME.assign(rpm=range(1000, 1400, 100)).set_index("rpm").to_parquet(path)
    assert read_runs(path, "y").inputs["rpm"].tolist() == [1000, 1100, 1200, 1300]


def test_parquet_with_lists_and_structs(path):
    FRAME.assign(c=[[1.5, k / 3] for k in range(4)], extra=[{"k": 1}] * 4).to_parquet(path)
    assert read_runs(path, "y", ignore="extra").inputs["c_2"].tolist() == [0, 1 / 3, 2 / 3, 1]
    assert_runs(read_runs(path, "y", ignore=["c", "extra"]), ["a", "b"])


def test_a_shape_that_the_file_only_claims_is_not_allocated(save):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    with pytest.raises(DataError, match="is damaged"):
        read_table(save(stream.getvalue()))


@pytest.mark.parametrize("form", WRITERS)
def test_a_cut_file_is_damaged(path, form):
    WRITERS[form](path, {"a": X[:, 0], "y": Y})
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(DataError, match="is damaged"):
        read_table(path)

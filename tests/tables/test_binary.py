"""Tables in NumPy, MATLAB and Parquet files."""

import io
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from mfgp_embed.errors import DataError, DataWarning, MissingExtraError
from mfgp_embed.tables import read_runs, read_table

pytestmark = pytest.mark.filterwarnings("error")

X = np.random.default_rng(0).random((4, 2))
Y = X.sum(1)
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": Y})


def save_hdf5(path, arrays):
    """As MATLAB's version 7.3: HDF5 behind a header, with the axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=np.atleast_2d(array).T).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_npz(path, arrays):
    with path.open("wb") as stream:
        np.savez_compressed(stream, **arrays)


WRITERS = {
    "npz": save_npz,
    "mat": lambda path, arrays: savemat(path, arrays, appendmat=False, do_compression=True),
    "mat struct": lambda path, arrays: savemat(path, {"data": arrays}, appendmat=False),
    "mat 7.3": save_hdf5,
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
    assert (list(runs.inputs), runs.labels) == (["span", "b"], ["low", "low", "high"])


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
    assert (list(runs.inputs), runs.count_runs(), runs.dropped) == (["a", "b"], [3, 1], [("", "unnamed index")])


def test_parquet_names_its_extra(path, monkeypatch):
    FRAME.to_parquet(path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(MissingExtraError, match="'parquet' extra"):
        read_table(path)


def test_objects_are_never_unpickled(path):
    save_npz(path, {"X": X, "y": Y.astype(object)})
    with pytest.raises(DataError, match=r"'y' holds pickled Python objects.*astype"):
        read_table(path)


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize(
    ("limit", "message"), [("MAX_VALUES", "limit of 10 values"), ("MAX_UNPACKED_BYTES", "unpacks")]
)
def test_limits(path, monkeypatch, form, limit, message):
    WRITERS[form](path, {"a": np.arange(50.0), "y": np.arange(50.0)})
    monkeypatch.setattr(f"mfgp_embed.tables.binary.arrays.{limit}", 10)
    with pytest.raises(DataError, match=message):
        read_table(path)


def test_a_shape_that_the_file_only_claims_is_not_allocated(save):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    with pytest.raises(DataError, match="limit of 20,000,000 values"):
        read_table(save(stream.getvalue()))


@pytest.mark.parametrize("form", WRITERS)
def test_a_cut_file_is_damaged(path, form):
    WRITERS[form](path, {"a": X[:, 0], "y": Y})
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(DataError, match="is damaged"):
        read_table(path)

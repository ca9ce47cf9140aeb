import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import keras_lattice_runtime as rt
from keras_lattice_runtime.vectors import _containers
from tests.runtime.vectors.samples import embeddings, fitted

X = embeddings(40)
COLUMNS = {
    "list": list,
    "pandas": pd.Series,
    "one-column frame": lambda rows: pd.DataFrame({"e": rows}),
    "arrow": pa.array,
    "chunked arrow": lambda rows: pa.chunked_array([rows[:9], rows[9:]]),
    "arrow in pandas": lambda rows: pd.Series(rows, dtype=pd.ArrowDtype(pa.list_(pa.float32()))),
}


@pytest.fixture(params=["whole", "by blocks"])
def _either_way(request, monkeypatch):
    if request.param == "by blocks":
        monkeypatch.setattr(_containers, "_VALUES_PER_BLOCK", 500)


@pytest.mark.usefixtures("_either_way")
def test_any_container_gives_the_codes_of_the_array(tmp_path):
    import torch

    codec = fitted()
    with h5py.File(tmp_path / "x.h5", "w") as file:
        for values in (
            *(make(list(X)) for make in COLUMNS.values()),
            pd.Series(X.tolist(), index=range(40, 0, -1)),
            pd.DataFrame(X).astype("Float32"),
            pd.DataFrame(X).astype(object),
            pa.FixedSizeListArray.from_arrays(X.ravel(), 64),
            pa.FixedShapeTensorArray.from_numpy_ndarray(X),
            np.ma.masked_invalid(X),
            torch.tensor(X, requires_grad=True),
            list(torch.tensor(X, requires_grad=True)),
            file.create_dataset("x", data=X),
        ):
            np.testing.assert_array_equal(codec.encode(values), codec.encode(X))
    again = rt.VectorCodec.fit(pd.Series(list(X)), 16)
    np.testing.assert_array_equal(again.encode(X), rt.VectorCodec.fit(X, 16).encode(X))


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize("name", COLUMNS)
def test_a_missing_or_short_vector_is_named(name):
    for gap in (None, X[0, :5]):
        with pytest.raises(ValueError, match=r"`x` must .* row 30 "):
            fitted().encode(COLUMNS[name]([*X[:30], gap, *X[31:]]))


def test_masked_and_null_values_are_refused():
    masked, nullable = np.ma.masked_equal(X, X[4, 3]), pd.DataFrame(X).astype("Float32")
    nullable.iloc[4, 3] = pd.NA
    for values in (masked, list(masked), pd.Series(list(masked)), nullable):
        with pytest.raises(ValueError, match=r"`x` must .* row 4 "):
            fitted().encode(values)


def test_text_is_not_taken_for_numbers():
    for values in (pd.DataFrame(X).astype(str), pd.Series(map(str, X.tolist()))):
        with pytest.raises(ValueError, match="real numbers"):
            fitted().encode(values)


def test_a_large_tensor_is_converted_a_block_at_a_time():
    import torch

    class Watched(torch.Tensor):
        def cpu(self):
            sizes.append(len(self))
            return self.as_subclass(torch.Tensor)

    sizes, x = [], torch.tensor(X).bfloat16().repeat(500, 1)
    codes = fitted(size=8).encode(x.as_subclass(Watched), progress=False)
    np.testing.assert_array_equal(codes[-40:], fitted(size=8).encode(x[:40].float().numpy()))
    assert 0 < max(sizes) <= len(x) // 2

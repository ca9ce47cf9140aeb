import keras
import numpy as np
import pytest

import keras_lattice as kl
from tests.helpers import reloaded
from tests.portable.helpers import as_numpy, compiled, framework, only_on
from tests.runtime.vectors.samples import embeddings

pytestmark = pytest.mark.slow
TABLE = embeddings(300, 40)
ROWS = np.array([[5, 299, 17, 0], [1, 0, 0, 0]], "int32")


def compressed(size=20, table=TABLE, **options):
    layer = keras.layers.Embedding(*table.shape, weights=table, **options)
    return kl.CompressedEmbedding.from_embedding(layer, size)


def pooled(layer):
    inputs, pool = keras.Input((None,), dtype="int32"), keras.layers.GlobalAveragePooling1D()
    return keras.Model(inputs, pool(layer(inputs)))


@pytest.mark.parametrize("size", [8, 20, 40])
@pytest.mark.parametrize("unit_length", [False, True])
def test_rows_are_those_that_the_codec_decodes(size, unit_length):
    table = TABLE / np.linalg.norm(TABLE, axis=1, keepdims=True) if unit_length else TABLE.copy()
    table[0] *= unit_length  # A row of zeros, as padding often has.
    layer, codec = compressed(size, table), kl.VectorCodec.fit(table, size, "dot")
    rows = as_numpy(compiled(layer)(np.arange(len(table), dtype="int32")))
    np.testing.assert_allclose(rows, codec.decode(codec.encode(table)), atol=1e-4, rtol=1e-4)
    assert (layer.codes.shape, layer.codes.dtype) == ((len(table), size), "uint8")


def test_padding_is_masked_as_by_an_embedding():
    layer = compressed(40, mask_zero=True)
    expected = [TABLE[[5, 299, 17]].mean(0), TABLE[1]]
    error = as_numpy(compiled(pooled(layer))(ROWS)) - expected
    assert np.linalg.norm(error) < 0.03 * np.linalg.norm(expected)
    assert compressed().compute_mask(ROWS) is None


def test_it_is_saved_whole_and_later_layers_train(tmp_path):
    model = keras.Sequential([pooled(compressed(mask_zero=True)), keras.layers.Dense(1)])
    model.compile("sgd", "mse")
    model.fit(ROWS, np.ones(2), verbose=0)
    assert len(model.trainable_weights) == 2
    outputs = (as_numpy(compiled(twin)(ROWS)) for twin in (model, reloaded(model, tmp_path)))
    np.testing.assert_array_equal(*outputs)


@pytest.mark.parametrize("policy", ["mixed_bfloat16"], indirect=True)
def test_half_precision_rounds_only_the_result(policy):
    half = compiled(compressed())(np.float32(ROWS))
    assert keras.backend.standardize_dtype(half.dtype) == "bfloat16"
    full = as_numpy(compiled(compressed(dtype="float32"))(ROWS))
    np.testing.assert_allclose(as_numpy(keras.ops.cast(half, "float32")), full, rtol=2**-8)


@only_on("tensorflow")
def test_a_saved_model_serves_it(tmp_path):
    model = pooled(compressed(mask_zero=True))
    model.export(tmp_path / "saved", verbose=False)
    served = framework.saved_model.load(tmp_path / "saved")
    np.testing.assert_allclose(served.serve(ROWS), model(ROWS), atol=1e-5)


@only_on("torch")
def test_a_state_dict_loads_into_a_new_instance():
    layer = compressed()
    config = {**layer.get_config(), "name": None}
    old, new = (framework.nn.Sequential(x) for x in (layer, type(layer).from_config(config)))
    new.load_state_dict(old.state_dict())
    assert framework.equal(new(framework.tensor(ROWS)), old(framework.tensor(ROWS)))


def test_bad_arguments_are_refused():
    quantized = keras.layers.Embedding(*TABLE.shape, weights=TABLE)
    quantized.quantize("int8")
    for layer in (TABLE, keras.layers.Embedding(10, 8), quantized):
        with pytest.raises(ValueError, match="`layer` must be"):
            kl.CompressedEmbedding.from_embedding(layer, 8)
    with pytest.raises(ValueError, match=r"`bytes_per_vector` must be .*40.*96"):
        compressed(96)

"""The Keras model. tests/runtime/photo tests the codec that it calls for its bytes."""

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_lattice as kl
import keras_lattice_runtime as rt
from keras_lattice.photo import coding, engine, network, pyramid
from keras_lattice_runtime.entropy import PassWriter
from keras_lattice_runtime.photo._container import Content
from tests.common import GOLDEN
from tests.photo.samples import photo, quality_of

GOLD = GOLDEN / "photo_v1"
X = np.stack([photo(8, 8, seed=seed) for seed in range(2)])


@pytest.fixture(scope="module")
def small():
    model = kl.PhotoCodec(4, 0, "round")
    model.compile()
    return model


@pytest.fixture
def written(monkeypatch):
    """Collects `y`, `loc`, `scale` and the values of every pass that is written."""
    passes, write = [], PassWriter.write

    def record(writer, *arguments):
        passes.append((*arguments, write(writer, *arguments)))
        return passes[-1][-1]

    monkeypatch.setattr(PassWriter, "write", record)
    return passes


def test_the_model_writes_and_reads_the_runtimes_bytes(codec):
    runtime = rt.PhotoCodec.pretrained()
    data = codec.compress(tf.constant(photo()), 70, profile=b"a profile")
    assert data == runtime.compress(photo(), 70, profile=b"a profile")
    assert codec.fingerprint == runtime.fingerprint
    np.testing.assert_array_equal(codec.decompress(data), runtime.decompress(data))


def test_a_runtime_codec_keeps_the_weights_that_it_was_given():
    model = kl.PhotoCodec(4, 0, "round")
    before = model.runtime()
    model.network.picture_output.bias.assign(np.ones(48))
    trained = model.fingerprint
    model.adapt([photo()])
    assert len({before.fingerprint, trained, model.fingerprint}) == 3


def test_a_golden_model_decodes_its_file():
    model = keras.saving.load_model(GOLD / "own.keras")
    with np.load(GOLD / "answers.npz") as answers:
        decoded = model.decompress((GOLD / "own.klp").read_bytes())
        np.testing.assert_array_equal(decoded, answers["own"])


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["mixed_bfloat16", "bfloat16", "float64"], indirect=True)
def test_the_runtime_reads_what_keras_saves_under_any_policy(policy, tmp_path):
    model = kl.PhotoCodec(5, 2, "E8")
    model.compile()
    model.optimizer.build(model.trainable_variables)
    model.save(tmp_path / "model.keras")
    assert rt.PhotoCodec.load(tmp_path / "model.keras").compress(X[0]) == model.compress(X[0])


@pytest.mark.parametrize("policy", ["mixed_bfloat16"], indirect=True)
def test_neither_a_policy_nor_bfloat16_rewriting_changes_a_file(policy):
    golden = (GOLD / "round.klp").read_bytes()
    option = "auto_mixed_precision_onednn_bfloat16"
    tf.config.optimizer.set_experimental_options({option: True})
    try:
        model = kl.PhotoCodec.pretrained("flickr-1", "round")
        assert model.compress(photo(24, 24), quality_of(golden)) == golden
    finally:
        tf.config.optimizer.set_experimental_options({option: False})


class Batches(keras.utils.PyDataset):
    num_batches = 1

    def __getitem__(self, index):
        return (X / 255,)


@pytest.mark.parametrize(
    "use",
    [
        lambda model: model.fit(X / 255),
        lambda model: model.fit(X / 127.5 - 1, sample_weight=np.ones(2)),
        lambda model: model.fit(np.uint16(X) * 257),
        lambda model: model.fit(tf.data.Dataset.from_tensors(X / 255), shuffle=False),
        lambda model: model.fit(Batches()),
        lambda model: model.fit(((X / 255,) for _ in range(3)), shuffle=False),
        lambda model: model.evaluate(tf.constant(X / 255)),
        lambda model: model.evaluate(X * np.nan),
        lambda model: model.predict(X / 255),
        lambda model: model.train_on_batch(X / 255),
        lambda model: model.test_on_batch(X / 255),
        lambda model: model.predict_on_batch(X / 255),
        lambda model: model(X / 255),
    ],
)
def test_pixels_in_another_range_are_refused(small, use):
    with pytest.raises(ValueError, match="`pixels` must be from 0 to 255"):
        use(small)


def test_floats_dark_bytes_and_a_dark_later_batch_reach_keras_whole(small, monkeypatch):
    monkeypatch.setattr(kl.PhotoCodec.__base__, "evaluate", lambda self, x, **_: list(x))
    for pixels in (X * 1.05 - 3, X % 2, X * 0.0):
        np.testing.assert_array_equal(small.evaluate(pixels), pixels)
    assert len(small.evaluate(batch for batch in (X * 1.0, X / 255))) == 2


@pytest.mark.slow
def test_tensorflow_predicts_every_pass_exactly_as_the_runtime_does(codec, written):
    data = codec.compress(photo(21, 34), 60)
    passes, step = iter(written), Content.unpack(data).step / 256

    def code(loc, scale):
        _, *expected, values = next(passes)
        np.testing.assert_array_equal([np.ravel(loc), np.ravel(scale)], expected)
        return tf.reshape(np.rint(values * 64) / 64, loc.shape)

    level = network.Level(codec.network, exact=True)
    list(pyramid.descend(level, code, (21, 34), tf.fill([1, 1, 1, 1], step)))
    assert next(passes, None) is None


@pytest.mark.slow
def test_the_export_gives_the_codecs_latents_and_pixels(codec, tmp_path, written, monkeypatch):
    # Every level runs the same code, and tracing all seven takes most of a minute.
    for module in ("keras_lattice.photo.pyramid", "keras_lattice_runtime.photo._pyramid"):
        monkeypatch.setattr(f"{module}.LEVELS", 2)
    pixels = photo(21, 34)
    decoded = codec.decompress(codec.compress(pixels, 60))
    latents, _, _, values = map(np.concatenate, zip(*written, strict=True))
    codec.export(tmp_path / "exported")
    served = tf.saved_model.load(tmp_path / "exported")
    analysed = served.analysis(np.stack([pixels] * 2), 60.0)
    np.testing.assert_allclose(analysed["latents"][1], latents, atol=0.2)
    result = served.synthesis(np.stack([values] * 2), analysed["size"], 60.0)["pixels"]
    np.testing.assert_allclose(result[1], decoded.astype(int), atol=1)
    with pytest.raises(ValueError, match="`format` must be"):
        codec.export(tmp_path / "codec.onnx", "onnx")


def test_the_first_releases_coder_and_engine_still_do_their_jobs(small):
    coder, pixels = coding.Coder(small.network, small.entropy_model), X[0]
    data = coder.encode(pixels, 80)
    content = Content.unpack(data)
    assert data == small.compress(pixels, 80)

    walker, step = engine.Engine.of(small.network, coder.fingerprint), content.step / 256
    latents = (piece for part in walker.analyse(pixels, step) for piece in engine.pieces(part))
    writer = small.entropy_model.writer()
    decoded = walker.synthesise(lambda *x: writer.write(next(latents), *x), (8, 8), step, False)
    assert writer.finish() == content.latents
    np.testing.assert_array_equal(decoded, coder.decode(content))

import copy
import io
import math

import keras
import numpy as np
import pytest

import keras_lattice as kl
from keras_lattice.compression import read_header
from keras_lattice.compression.latent_model import LatentModel
from keras_lattice.lattices import NoiseKey
from keras_lattice.models import refinement
from keras_lattice_runtime._klt import container
from keras_lattice_runtime._klt.coder import Decoder, Encoder
from tests import reference_decoder
from tests.common import ELSEWHERE, run_python
from tests.compression import networks
from tests.helpers import MODELS, built, perturb, spatial_networks, stripes

X = stripes(300)
CASES = [(name, "autoregressive") for name in ("A2", "E8", "BW16", "Leech", "A3*", "D3*")]
CASES += [("D4", "factorized"), ("Z", "laplace"), ("Z4", "laplace")]


@pytest.fixture
def model():
    return built(MODELS["direct"](), X)


def payload_nats(data):
    header = read_header(data)
    return 8 * math.log(2) * (len(data) - len(header.pack()) - 18 * header.chunk_count)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "prior"), CASES)
def test_lossless_at_the_ideal_length(name, prior):
    model = built(kl.LatticeVAE(name, 2 * kl.get_lattice(name).dim, prior=prior, width=8), X)
    data = model.compress(X, seed=5)
    np.testing.assert_array_equal(model.decompress(data), X)
    assert payload_nats(data) == pytest.approx(
        model.negative_log_likelihood(X, seed=5).sum(), abs=25
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "x",
    [
        X[:0],
        X[:1],
        0 * X[:3],
        0 * X[:3] + 1,
        np.random.default_rng(0).random((9, 8, 8)) < 0.5,
        X[:3].reshape(3, 64).astype(">f8"),
        X[:3, ..., None].astype(np.int16),
    ],
    ids=["none", "one", "zeros", "ones", "random", "flat", "channel"],
)
def test_values_shape_and_type_come_back(model, x):
    data = model.compress(x, effort=3, refine=1)
    np.testing.assert_array_equal(model.decompress(data), x, strict=True)


def test_lossy_files_give_the_reconstruction(model):
    grey = 0.7 * X
    data = model.compress(grey, lossless=False, seed=2)
    np.testing.assert_allclose(
        model.decompress(data), model.decode(model.encode(grey, 2), 2), atol=1e-6
    )
    assert model.decompress(model.compress(X[:0], lossless=False)).shape == (0, 8, 8)


def test_effort_saves_bytes(model):
    model.quantizer.log_scale.assign_add([1.5, 1.5])
    data = model.compress(X, effort=8)
    np.testing.assert_array_equal(model.decompress(data), X)
    assert len(data) < len(model.compress(X)) - 20


@pytest.mark.slow
@pytest.mark.parametrize(
    "create",
    [
        MODELS["direct"],
        MODELS["laplace"],
        lambda: kl.LatticeVAE("D4", 8, "linear", "gaussian_proxy"),
        lambda: kl.LatticeVAE("D4", **spatial_networks()),
        lambda: kl.LatticeVAE("E8", 8, "linear", dtype="float64"),
        lambda: kl.LatticeVAE("E8", 8, "linear", dtype="mixed_bfloat16"),
    ],
    ids=["direct", "laplace", "proxy", "spatial", "float64", "bfloat16"],
)
def test_refining_saves_bytes(create):
    model = built(create(), X)
    data = model.compress(X, effort=2, refine=3)
    np.testing.assert_array_equal(model.decompress(data), X)
    assert len(data) < len(model.compress(X, effort=2)) - 20


def test_refining_spends_what_beta_allows_in_a_lossy_file(model):
    model.quantizer.log_scale.assign_add([1.5, 1.5])

    def size_and_error(beta):
        model.beta = beta
        data = model.compress(X, lossless=False, refine=5)
        return len(data), np.square(model.decompress(data) - X).mean()

    (large, small_error), (small, large_error) = size_and_error(0.01), size_and_error(100.0)
    assert small < large
    assert small_error < large_error


def test_a_refinement_that_goes_astray_is_dropped(model, monkeypatch):
    monkeypatch.setattr(refinement, "descend", lambda cost, features, *_: features + 50)
    assert model.compress(X, effort=2, refine=1) == model.compress(X, effort=2)


@pytest.mark.slow
def test_a_copied_codec_still_refines(model):
    file = io.BytesIO()
    copy.deepcopy(model.codec(refine=2)).write(file, X[:20])
    assert file.getvalue() == model.compress(X[:20], refine=2) != model.compress(X[:20])


def test_one_example_is_read_without_the_other_chunks(model, monkeypatch):
    monkeypatch.setattr(container, "_CHUNK_EXAMPLES", 64)
    data = bytearray(model.compress(X))
    np.testing.assert_array_equal(model.decompress(data, 60, 200), X[60:200])
    data[100] ^= 1
    np.testing.assert_array_equal(model.decompress(data, 299), X[299:])
    with pytest.raises(kl.FormatError, match="examples 0 to 63"):
        model.decompress(data)
    with pytest.raises(ValueError, match="`stop`"):
        model.decompress(data, 0, 301)


@pytest.mark.slow
@pytest.mark.parametrize(
    "create",
    [
        lambda: kl.LatticeVAE("D4", likelihood="logistic", **spatial_networks(activation="silu")),
        lambda: kl.LatticeVAE("D4", likelihood="logistic", **spatial_networks(outputs=2)),
        lambda: kl.LatticeVAE(
            "D4", likelihood="logistic", **spatial_networks(activation=lambda x: x * x / 4)
        ),
        lambda: kl.LatticeVAE("E8", 8, "convolutional", width=4, likelihood="logistic"),
    ],
)
def test_eight_bit_data_is_lossless_at_the_ideal_length(create, rng):
    x = np.where(X[:40], rng.integers(200, 256, (40, 8, 8)), rng.integers(0, 9, (40, 8, 8))).astype(
        np.uint8
    )
    model = built(create(), x)
    model.likelihood.log_scale.assign(0.0)
    data = model.compress(x)
    np.testing.assert_array_equal(model.decompress(data), x, strict=True)
    assert payload_nats(data) == pytest.approx(model.negative_log_likelihood(x).sum(), rel=2e-3)


@pytest.mark.parametrize("kind", ["autoregressive", "factorized", "laplace"])
def test_any_lattice_point_can_be_coded(kind, rng):
    name = "Z8" if kind == "laplace" else "E8"
    quantizer, prior = kl.DitheredLattice(name, 0.1), kl.LatticePrior(name, kind, 0.1)
    codes = rng.integers(-(2**31) + 1, 2**31, (4, 2, 8)) >> np.array([0, 10, 25, 31])[:, None, None]
    prior(quantizer.decode(codes))
    coder = kl.LatticeCoder(quantizer, perturb(prior))
    np.testing.assert_array_equal(
        coder.decompress_codes(coder.compress_codes(codes, seed=3)), codes
    )


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0.02, 1.0])
def test_a_users_layers_are_coded_at_their_priors_length(spread, rng):
    quantizer, prior = kl.DitheredLattice("E8", [0.4, 0.9], learn_scale=True), kl.LatticePrior("E8")
    x = spread * rng.normal(size=(30, 150, 16))
    prior.build(x.shape)
    perturb(prior).parameters.bias.assign_add(4.0 * (np.arange(13)[:, None] == np.full(16, 12)))
    latents = quantizer(x)
    coder = kl.LatticeCoder(quantizer, prior)
    data = coder.compress(x)
    np.testing.assert_array_equal(coder.decompress(data), latents)
    assert payload_nats(data) == pytest.approx(
        np.sum(prior(latents, scale=quantizer.scale)), abs=25
    )
    assert coder.decompress(coder.compress(x[:0])).shape == (0, 150, 16)


def test_the_dither_in_passes_is_the_dither_of_the_key(model, rng):
    latent_model, streams = LatentModel(model.quantizer, model.prior), np.array([4, 0, 9])
    whole = latent_model.dither(NoiseKey.for_batch(2**63 - 1, 3, 2**40, streams), (3, 500))
    passes = list(latent_model.dither_passes(2**63 - 1, 2**40, streams, (3, 500)))
    np.testing.assert_array_equal(np.concatenate(passes).reshape(whole.shape), whole)
    assert len(passes) == 2
    codes, encoder = rng.integers(-2, 3, (1, 2, 5, 16)), Encoder()
    latent_model.code(encoder, codes, whole[:1, :2, :5])
    found = latent_model.code(Decoder(encoder.finish()), None, whole[:1, :2, :5])
    np.testing.assert_array_equal(found, codes)


def test_a_decoder_written_from_the_specification_agrees(model):
    model.adapt(X)
    np.testing.assert_array_equal(
        reference_decoder.decode(model, model.compress(X[:12], effort=5, seed=9)), X[:12]
    )


@pytest.mark.slow
def test_files_decode_under_other_instructions_threads_and_batches(tmp_path):
    x = stripes(24, side=16)
    np.save(tmp_path / "x.npy", x)
    for lattice, name in (("Leech", "gated"), ("E8", "convolutional")):
        model = built(kl.LatticeVAE(lattice, 24, architecture=name, width=24), x)
        model.save(tmp_path / f"{name}.keras")
        (tmp_path / f"{name}.klt").write_bytes(model.compress(x, effort=2))
    script = """
import pathlib, keras, numpy as np, keras_lattice
from keras_lattice.compression import data_model
data_model._VALUES_PER_PASS = 3 * 256
for path in pathlib.Path().glob("*.klt"):
    model = keras.saving.load_model(path.with_suffix(".keras"))
    print(np.array_equal(model.decompress(path.read_bytes()), np.load("x.npy")))
from tests.compression import networks
print(networks.digest(networks.run_hyper_decoder()[0]))
"""
    printed = run_python("-c", script, cwd=tmp_path, **ELSEWHERE).stdout.split()
    assert printed == ["True", "True", networks.HYPER_DECODER_DIGEST]


def test_an_unreproducible_decoder_warns_and_a_mismatch_is_caught(monkeypatch):
    model = built(kl.LatticeVAE(**spatial_networks(activation=keras.ops.sin)), X)
    with pytest.warns(UserWarning, match="Sin .*Conv2DTranspose.*another machine"):
        data = model.compress(X)
    np.testing.assert_array_equal(model.decompress(data), X)
    monkeypatch.setattr(model.decoder.layers[0], "activation", lambda x: keras.ops.sin(x) * 1.001)
    with pytest.raises(kl.FormatError, match="does not decode to what was written"):
        model.decompress(data)


def test_what_cannot_be_compressed_is_refused(model):
    gaussian = built(kl.LatticeVAE("E8", 8, "linear", likelihood="gaussian"), X)
    for action, message in [
        (lambda: model.compress(X * 0.5), "0 or 1.*Received: 0.5"),
        (lambda: model.compress(X * 255), "between 0 and 1"),
        (lambda: model.compress(X[:0, :4]), "model's shape"),
        (lambda: model.compress(X, effort=0), "`effort`"),
        (lambda: model.compress(X, refine=-1), "`refine`"),
        (lambda: model.decompress("file.klt"), "bytes"),
        (lambda: gaussian.compress(X), "lossless=False"),
        (
            lambda: built(MODELS["proxy"](), X).compress(X),
            "'factorized', 'autoregressive' or 'laplace'",
        ),
        (lambda: kl.LatticeCoder(model.quantizer, gaussian.prior), "2 blocks of E8"),
        (lambda: kl.LatticeCoder(model.quantizer, kl.LatticePrior("E8")), "built"),
    ]:
        with pytest.raises(ValueError, match=message):
            action()

"""`LatticeEntropyModel` on each back end. The runtime, tested elsewhere, gives the answers."""

import keras
import numpy as np
import pytest
from keras import ops
from scipy import stats

import keras_lattice as kl
import keras_lattice_runtime as rt
from keras_lattice._backend import to_numpy
from keras_lattice.entropy.quantizer import Quantizer, get_code
from tests.common import GOLDEN, latents

BACKEND = keras.backend.backend()


def only_on(name):
    return pytest.mark.skipif(name != BACKEND, reason=f"needs {name}")


def assert_same(actual, expected):
    np.testing.assert_array_equal(to_numpy(actual), expected, strict=True)


def hard_case():
    """Latents with outliers, ties, raw bits, masks and steps that are no powers of two."""
    y, loc, scale = latents((3, 150), 0.05, 200)
    y[0, :3], loc[1], scale[1] = [131, -4000, 1e6], 0, 1
    y[1] = np.round(y[1].clip(-9, 9) * 2) / 2
    mask = np.arange(150) % 50 < np.array([[45], [50], [3]])
    return y, loc, np.where(mask, scale, np.nan), mask, np.float32([[0.7], [1], [1.9]])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["trellis", "E8"])
def test_a_compiled_model_gives_the_runtimes_values_to_the_bit(name):
    layer, arguments = kl.LatticeEntropyModel(name, 8, run_length=64), hard_case()
    inputs = [keras.Input(a.shape[1:], dtype=a.dtype.name) for a in arguments]
    model = keras.Model(inputs, layer(*inputs[:3], mask=inputs[3], step=inputs[4]))
    model.compile(jit_compile=BACKEND != "torch")
    for tables in (layer.tables, rt.EntropyCoder(name, 8, "laplace").tables):
        layer.tables = tables
        values, nats = model.predict_on_batch(list(arguments))
        expected = layer.coder().quantize(*arguments)
        assert_same(values, expected[0])
        np.testing.assert_allclose(nats, expected[1], rtol=1e-6)


@pytest.mark.skipif(BACKEND == "jax", reason="JAX would compile each op by itself")
@pytest.mark.parametrize("setting", [("trellis", 64, 64), ("E8",), ("Z",), ("round",)], ids=str)
def test_the_search_in_ops_finds_the_runtimes_symbols(setting):
    y, _, scale, mask, _ = hard_case()
    y, scale = np.where(mask, y, 0), np.where(mask, scale, 0)
    coder = rt.EntropyCoder(*setting[:2], run_length=64)
    quantizer = Quantizer(get_code(*setting), coder.tables._make(map(np.array, coder.tables)))
    plan = quantizer.plan(ops.array(scale), ops.array(mask))
    symbols = quantizer.quantize(ops.array(y), plan)
    values, nats = coder.quantize(y, 0, scale, mask)
    assert_same(np.float32(to_numpy(quantizer.reconstruct(symbols, plan)) / 256), values)
    np.testing.assert_allclose(to_numpy(quantizer.nats(symbols, plan)).sum(1), nats, rtol=1e-6)


def test_the_released_values_bytes_and_model_hold():
    answers, layer = np.load(GOLDEN / "entropy_v1/answers.npz"), kl.LatticeEntropyModel()
    y, loc, scale, mask = (ops.array(answers[name]) for name in ("y", "loc", "scale", "mask"))
    data, values = (answers[f"('trellis', 32, 'normal') {part}"] for part in ("bytes", "values"))
    assert layer.compress(y, loc, scale, mask, 0.9) == data.tobytes()
    assert_same(layer(y, loc, scale, mask=mask, step=0.9)[0], values)
    restored = layer.decompress(data.tobytes(), loc, scale, mask, 0.9)
    assert ops.is_tensor(restored)
    assert_same(restored, values)

    layer = keras.saving.load_model(GOLDEN / "entropy_v1/adapted.keras").layers[-1]
    assert_same(layer.decompress(answers["adapted bytes"].tobytes()), answers["adapted values"])


@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_half_precision_tensors_are_coded_as_the_numbers_that_they_hold(dtype):
    layer = kl.LatticeEntropyModel(dtype=f"mixed_{dtype}")
    halves = [ops.cast(ops.array(part), dtype) for part in latents((2, 300), 0.1, 300)]
    exact = [to_numpy(ops.cast(part, "float32")) for part in halves]
    data = rt.EntropyCoder().compress(*exact)
    assert layer.compress(*halves) == rt.EntropyCoder().compress(*halves) == data
    assert_same(layer(*halves)[0], rt.EntropyCoder().decompress(data, *exact[1:]))


def test_a_keras_mask_is_honoured_by_every_method():
    y, mask = latents((4, 4, 4))[0], np.tri(4, dtype=bool)[..., None]
    masked = keras.layers.Masking()(y * mask)
    layer, loc = kl.LatticeEntropyModel(), ops.full(y.shape, 1.3)
    values = layer.coder().quantize(y, 1.3, 3.0, mask)[0]
    assert_same(layer(masked, 1.3, 3.0)[0], values)
    assert_same(layer(masked, loc, 3.0)[0], values)
    assert layer.compress(masked, 1.3, 3.0) == layer.compress(y, 1.3, 3.0, mask)
    writer = layer.writer()
    assert_same(writer.write(masked, loc, 3.0), values)
    assert_same(layer.reader(writer.finish()).read(loc, 3.0, mask), values)
    coder = layer.coder()
    coder.adapt(y, 1.3, 3.0, mask)
    layer.adapt(masked, 1.3, 3.0)
    assert_same(layer.tables.frequencies, coder.tables.frequencies)


@pytest.mark.parametrize(("name", "law"), [("normal", stats.norm), ("laplace", stats.laplace)])
def test_the_training_rate_is_that_of_the_noisy_values(name, law, rng):
    sizes = np.array([[0.3], [4.0], [1e5]])
    y = law.rvs(0, sizes, (3, 40_000), random_state=rng)
    noisy = np.abs(y + rng.uniform(-0.5, 0.5, y.shape))
    expected = -np.log(law.sf(noisy - 0.5, 0, sizes) - law.sf(noisy + 0.5, 0, sizes)).mean(1)
    layer = kl.LatticeEntropyModel(distribution=name)
    values, nats = layer(y, 0, sizes, training=True)
    assert_same(values, np.round(np.float32(y)))
    np.testing.assert_allclose(to_numpy(nats) / y.shape[1], expected, atol=0.012)

    # An overflow is left to the loss scaler, but a mistake is named.
    y[0, 0] = np.inf
    assert np.isnan(to_numpy(layer(y, 0, sizes, training=True)[1])).tolist() == [True, False, False]
    with pytest.raises(ValueError, match=r"`scale` must be finite and non-negative.*-0\.3"):
        layer(y, 0, -sizes, training=True)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["mixed_bfloat16"], indirect=True)
def test_a_prior_learns_from_unmasked_values_and_its_coder_needs_no_layer(policy, rng, tmp_path):
    y = np.float32(rng.normal([0, 3, -1], [0.5, 6, 2], (64, 60, 3)))
    y[np.arange(60) >= rng.integers(10, 60, (64, 1))] = 96
    inputs, layer = keras.Input((60, 3)), kl.LatticeEntropyModel("E8")
    model = keras.Model(inputs, layer(keras.layers.Masking(96)(inputs))[1])
    model.compile(keras.optimizers.Adam(0.2), lambda _, nats: nats, jit_compile=BACKEND != "torch")
    model.fit(y, np.zeros(64), batch_size=64, epochs=60, verbose=0)
    layer.coder().save(tmp_path / "prior.kle")
    coder = rt.EntropyCoder.load(tmp_path / "prior.kle")
    np.testing.assert_allclose(coder.prior, [[0, 3, -1], [0.5, 6, 2]], rtol=0.15, atol=0.1)
    assert_same(layer(y)[0], coder.decompress(layer.compress(y)))


@only_on("jax")
@pytest.mark.slow
@pytest.mark.parametrize("training", [True, False])
def test_a_stateless_call_has_finite_gradients_under_jit(training):
    import jax

    layer, y = kl.LatticeEntropyModel("Z"), latents((2, 40))[0]
    y[0, 0] = 2e6
    layer(y)
    others = [variable.value for variable in layer.non_trainable_variables]

    def loss(weights, y, step):
        (values, nats), _ = layer.stateless_call(weights, others, y, training=training, step=step)
        return values.sum() + nats.sum()

    weights = [variable.value for variable in layer.trainable_variables]
    to_weights, to_y, to_step = jax.jit(jax.grad(loss, (0, 1, 2)))(weights, y, 1.5)
    np.testing.assert_allclose(to_y.sum(0) - 2, -to_weights[0], atol=1e-4)
    assert np.isfinite([to_step, *to_weights[1]]).all()
    assert np.all(to_weights[1]) == bool(to_step) == training
    assert not jax.config.jax_enable_x64


@only_on("torch")
def test_a_plain_torch_module_trains_loads_and_compresses():
    import torch

    def create():
        layer = kl.LatticeEntropyModel(data_format="channels_first")
        return torch.nn.Sequential(torch.nn.Conv2d(2, 3, 1), layer)

    module, x = create(), 9 * torch.randn(4, 2, 6, 5, generator=torch.Generator().manual_seed(0))
    before = module.eval()(x)[1].sum()
    optimizer = torch.optim.Adam(module.train().parameters(), 0.05)
    for _ in range(20):
        with torch.autocast("cpu", torch.bfloat16):
            nats = module(x)[1]
        optimizer.zero_grad()
        nats.sum().backward()
        optimizer.step()
    assert module[1].coder().prior[1].shape == (3, 1, 1)
    assert all(p.grad.abs().min() > 0 for p in module.parameters() if p.requires_grad)
    values, nats = module.eval()(x)
    assert nats.sum() < 0.7 * before

    twin, y = create(), module[0](x)
    twin.load_state_dict(module.state_dict())
    assert y.requires_grad
    assert torch.equal(twin[1].decompress(module[1].compress(y)), values)
    assert module[1].coder().compress(y) == module[1].compress(y)

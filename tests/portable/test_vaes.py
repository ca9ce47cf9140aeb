"""The autoencoders on each back end. tests/models goes further, on TensorFlow."""

import copy
import json

import keras
import numpy as np
import pytest
from keras import layers, ops
from scipy import stats

import keras_lattice as kl
from keras_lattice import data
from keras_lattice.experiments import training
from keras_lattice.lattices import NoiseKey
from keras_lattice_cli import main
from tests.common import GOLDEN, run_python
from tests.helpers import MODELS, assert_frequencies, stripes
from tests.portable.helpers import BACKEND, as_numpy, compiled, only_on, perturb

pytestmark = pytest.mark.slow
# tests/models and tests/test_golden.py hold the same promises on TensorFlow.
elsewhere = only_on("jax", "torch")
ANSWERS = dict(np.load(GOLDEN / "v1/answers.npz"))
X = stripes(32, side=4)
FRAMEWORKS = {"jax": "JAX", "torch": "PyTorch"}


def built(name, **options):
    model = MODELS[name]()
    model.build(X.shape)
    model.compile(keras.optimizers.Adam(0.02), **options)
    return perturb(model)


@elsewhere
@pytest.mark.parametrize("name", ["e8", "laplace", "theta", "gaussian", "concrete", "vq"])
def test_a_model_saved_on_tensorflow_gives_its_answers(name):
    model, x = keras.saving.load_model(GOLDEN / f"v1/{name}.keras"), ANSWERS["x"]
    key = NoiseKey.for_batch(11, len(x))
    codes, means, costs = as_numpy(
        compiled(lambda x: (model._encode(x, key), model.reconstruct(x, key), model.costs(x, key)))(
            x
        )
    )
    np.testing.assert_allclose(codes, ANSWERS[f"{name} codes"], atol=1e-5)
    np.testing.assert_allclose(means, ANSWERS[f"{name} means"], atol=1e-5)
    np.testing.assert_allclose(costs.rate + costs.reconstruction, ANSWERS[f"{name} nll"], 1e-5)


@elsewhere
@pytest.mark.parametrize("name", ["e8", "leech", "laplace"])
def test_files_written_on_tensorflow_decode(name):
    model = keras.saving.load_model(GOLDEN / f"v1/{name}.keras")
    stored = (GOLDEN / f"v1/{name}.klt").read_bytes()
    np.testing.assert_array_equal(model.decompress(stored), ANSWERS["x"], strict=True)
    if name == "e8":
        assert model.compress(ANSWERS["x"], effort=3, seed=11) == stored
        lossy = model.decompress((GOLDEN / "v1/e8 lossy.klt").read_bytes())
        np.testing.assert_allclose(lossy, ANSWERS["e8 means"], atol=1e-5)


@elsewhere
@pytest.mark.parametrize("name", ["direct", "proxy", "sampled", "gaussian", "concrete", "vq"])
def test_training_helps_and_goes_on_from_a_file(name, tmp_path):
    model = built(name)
    history = model.fit(X, batch_size=16, epochs=12, verbose=0).history
    assert history["loss"][-1] < history["loss"][0] - 1
    assert name != "vq" or 1 < history["perplexity"][-1] <= 16
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert loaded.steps_trained.numpy() == loaded.optimizer.iterations.numpy() == 24
    for ours, theirs in zip(loaded.get_weights(), model.get_weights(), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@elsewhere
def test_evaluate_predict_and_the_codes_agree_across_batches():
    model, weights = built("laplace"), np.arange(32) % 2
    nll, means = model.negative_log_likelihood(X), model.decode(model.encode(X))
    cross_entropy = -np.log(np.where(X, means, 1 - means)).sum((1, 2))
    for _ in range(2):
        logs = model.evaluate(X, batch_size=8, sample_weight=weights, verbose=0, return_dict=True)
        assert logs["loss"] == pytest.approx(nll[1::2].mean(), rel=1e-5)
        assert logs["reconstruction"] == pytest.approx(cross_entropy[1::2].mean(), rel=1e-4)
        np.testing.assert_allclose(model.predict(X, batch_size=8, verbose=0), means, atol=1e-5)
    model.beta = 3.0
    logs = model.evaluate(X, batch_size=8, sample_weight=weights, verbose=0, return_dict=True)
    assert logs["loss"] == pytest.approx(logs["reconstruction"] + 3 * logs["rate"])
    seeds = 2**62 + np.arange(32)
    np.testing.assert_array_equal(model.encode(X[::-1], seeds[::-1])[::-1], model.encode(X, seeds))


def test_importance_sampling_reaches_the_true_likelihood_of_a_linear_gaussian_model(rng):
    x = rng.normal(size=(5, 3)).astype(np.float32)
    model = kl.GaussianVAE(2, "linear", likelihood=kl.likelihoods.Gaussian(1.5))
    model.build(x.shape)
    model.log_stddev.assign([0.2, 0.2])
    kernel = model.decoder.get_weights()[0]
    truth = -stats.multivariate_normal(cov=kernel.T @ kernel + 2.25 * np.eye(3)).logpdf(x)
    np.testing.assert_allclose(model.negative_log_likelihood(x, 10_000), truth, atol=0.06)


@elsewhere
@pytest.mark.parametrize("kind", ["autoregressive", "theta", "laplace"])
def test_draws_follow_the_prior(kind):
    prior = kl.LatticePrior("Z2" if kind == "laplace" else "A2", kind)
    prior.build((None, 2))
    grid, dither = kl.ProductLattice(prior.lattice, [0.7]), np.float32([0.1, -0.2])
    codes = np.indices((9, 9)).reshape(2, -1).T - 4

    def draw_and_score(dithers, points):
        law = perturbed.probability_model.law()
        drawn = law.sample(grid, dithers, NoiseKey.for_batch(3, 4000))
        return drawn, law.log_mass(grid, points, dithers[:81])

    perturbed = perturb(prior)
    arrays = np.tile(dither, (4000, 1)), np.float32(codes @ grid.basis)
    drawn, log_mass = as_numpy(compiled(draw_and_score)(*map(ops.convert_to_tensor, arrays)))
    counts = (np.rint(drawn @ np.linalg.inv(grid.basis))[:, None] == codes).all(-1).sum(0)
    assert_frequencies(np.append(counts, 4000 - counts.sum()), np.exp(log_mass))


@elsewhere
def test_a_converted_model_samples_and_refines():
    gaussian = perturb(kl.GaussianVAE(4, "linear", prior="autoregressive"))
    gaussian.adapt(X)
    gaussian.log_stddev.assign(np.zeros(4))
    model = kl.LatticeVAE.from_gaussian(gaussian, X, "Z", epochs=1, prior="laplace")
    ours, theirs = (m.negative_log_likelihood(X).mean() for m in (model, gaussian))
    assert ours == pytest.approx(theirs, rel=0.25)
    for each in (model, gaussian):
        assert len(np.unique(each.sample(32), axis=0)) == 32
    refined = model.compress(X, refine=5)
    assert len(refined) < len(model.compress(X))
    np.testing.assert_array_equal(model.decompress(refined), X)


@only_on("jax")
def test_an_epochs_seconds_wait_for_the_steps():
    model, x = kl.GaussianVAE(2, width=1000), np.tile(X, (300, 1, 1))
    model.compile("sgd", steps_per_execution=10)
    model.fit(x, batch_size=960, verbose=0)
    ready = []
    after = keras.callbacks.LambdaCallback(
        on_test_begin=lambda _: ready.append(model.weights[0].value.is_ready())
    )
    callbacks = [training.EpochMonitor(), after]
    model.fit(x, batch_size=960, validation_data=x[:960], callbacks=callbacks, verbose=0)
    assert ready == [True]


class Batches(keras.utils.PyDataset):
    def __init__(self, x):
        super().__init__()
        self.x = x

    def __len__(self):
        return len(self.x) // 8

    def __getitem__(self, index):
        return (self.x[8 * index : 8 * index + 8],)


def dataset(x):
    return pytest.importorskip("tensorflow").data.Dataset.from_tensor_slices(x).batch(8)


def loader(x):
    return pytest.importorskip("torch").utils.data.DataLoader([(row,) for row in x], 8)


@elsewhere
@pytest.mark.parametrize("stream", [Batches, dataset, loader])
def test_a_bad_batch_late_in_a_stream_is_refused_and_the_model_is_kept(stream):
    model, bad = built("concrete"), np.concatenate([X[:24], 255 * X[24:]])
    expected = model.evaluate(X, batch_size=8, verbose=0)
    for method in (model.evaluate, model.predict):
        with pytest.raises(Exception, match="between 0 and 1"):
            method(stream(bad), verbose=0)
    assert model.evaluate(stream(X), verbose=0) == pytest.approx(expected)


@elsewhere
def test_the_losses_of_a_users_networks_are_trained_on():
    decoder = keras.Sequential([keras.Input((2,)), layers.Dense(16, kernel_regularizer="l2")])
    decoder.layers[0].kernel_regularizer.l2 = 1e4
    encoder = keras.Sequential(
        [keras.Input((16,)), layers.Dense(2, kernel_initializer="zeros", bias_initializer="ones")]
    )
    encoder.add(layers.ActivityRegularization(l2=1e4))
    model, before = kl.GaussianVAE(encoder=encoder, decoder=decoder), decoder.get_weights()[0]
    model.compile(keras.optimizers.SGD(2.5e-5))
    model.train_on_batch(X)
    np.testing.assert_allclose(decoder.get_weights()[0], before / 2, atol=0.01)
    np.testing.assert_allclose(encoder.get_weights()[1], 0.5, atol=0.01)


class Rounding(kl.models.Autoencoder):
    """A user's own bottleneck, which knows nothing of conditions and has its own `call`."""

    def build_bottleneck(self, latent_shape):
        self.size = keras.metrics.Mean("size")

    def relax(self, features, key):
        latents = features + key.uniform(self.latent_shape) - 0.5
        return kl.models.Relaxation(latents, ops.sum(ops.abs(latents), -1))

    def infer(self, features, key):
        return ops.round(features), ops.sum(ops.abs(ops.round(features)), -1)

    def to_codes(self, features, key):
        return ops.cast(ops.round(features), "int32")

    def from_codes(self, codes, key):
        return ops.cast(codes, "float32")

    def draw(self, key):
        return ops.round(key.normal(self.latent_shape))

    def observe(self, features):
        self.size.update_state(0 * features + 7)

    def costs(self, x, key, training=False, observe=False):
        costs = super().costs(x, key, training, observe)
        return costs._replace(rate=costs.rate + 100)

    def call(self, x):
        return x


def test_a_subclass_keeps_its_own_costs_and_metrics():
    model = Rounding(2, "linear")
    model.compile("sgd")
    logs = model.fit(X, verbose=0).history
    assert logs["size"] == [7]
    assert 100 < logs["rate"][0] < 105


@elsewhere
def test_a_stopped_run_ends_exactly_as_an_unbroken_one(tmp_path):
    def stop(epoch, logs):
        if epoch == 1:
            raise KeyboardInterrupt

    def train(**options):
        keras.utils.set_random_seed(0)
        model, splits = kl.GaussianVAE(2, "linear"), data.Splits("stripes", X, X, X)
        training.train(model, splits, training.Schedule(2, batch_size=8), validate=False, **options)
        return model.get_weights()

    with pytest.raises(KeyboardInterrupt):
        train(checkpoint=tmp_path, callbacks=[keras.callbacks.LambdaCallback(on_epoch_begin=stop)])
    for ours, theirs in zip(train(checkpoint=tmp_path), train(), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@elsewhere
def test_the_commands_run_here_and_tensorflow_reads_what_they_wrote(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("x.npz", train=X, validation=X, test=X)
    model = "--model out/model.keras"
    for command in (
        "train --data x.npz --out out --epochs 2 --architecture linear --lattice Z --prior laplace",
        f"compress {model} x.npz x.klt --key test --quiet",
        f"evaluate {model} --data x.npz",
    ):
        capsys.readouterr()
        assert main(command.split()) == 0
    record = json.loads((tmp_path / "out/metrics.json").read_text())
    assert FRAMEWORKS[BACKEND] in record["machine"]
    assert json.loads(capsys.readouterr().out)["nll"] == pytest.approx(record["test_nll"], 1e-5)
    command = f"-m keras_lattice.cli decompress {model} x.klt x.npy".split()
    run_python(*command, KERAS_BACKEND="tensorflow")
    np.testing.assert_array_equal(np.load("x.npy"), X)


@only_on("torch")
def test_a_model_is_a_module_whose_state_loads_into_a_copy():
    model, fresh = built("direct"), MODELS["direct"]()
    fresh.load_state_dict(model.state_dict())
    for other in (fresh, copy.deepcopy(model)):
        assert other.compress(X) == model.compress(X)


@elsewhere
def test_a_sweeps_workers_use_the_callers_back_end(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("x.npz", train=X, validation=X, test=X)
    cell = "--methods vq --architectures linear --latent-dims 4 --epochs 1 --samples 2"
    assert main(f"sweep --data x.npz --results runs.jsonl {cell}".split()) == 0
    record = json.loads((tmp_path / "runs.jsonl").read_text())
    assert record["status"] == "ok"
    assert f"1 thread(s), 0 GPU(s), {FRAMEWORKS[BACKEND]}" in record["machine"]


@only_on("jax")
@pytest.mark.parametrize("name", ["direct", "vq"])
def test_two_devices_compute_what_one_does(name):
    def train():
        keras.utils.set_random_seed(0)
        model = MODELS[name]()
        model.compile(keras.optimizers.SGD(0.01))
        logs = model.fit(X, batch_size=16, shuffle=False, validation_data=X, verbose=0).history
        numbers = np.hstack([*logs.values(), *map(np.ravel, model.get_weights())])
        return len(model.weights[0].value.sharding.device_set), numbers

    one, alone = train()
    with keras.distribution.DataParallel().scope():
        two, shared = train()
    assert (one, two) == (1, 2)
    np.testing.assert_allclose(shared, alone, 1e-4, 1e-5)

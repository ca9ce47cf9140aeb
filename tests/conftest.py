"""Fixtures import what they need, so that a test loads only the frameworks that it uses."""

import numpy as np
import pytest


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def policy(request):
    import keras

    keras.config.set_dtype_policy(request.param)
    yield request.param
    keras.config.set_dtype_policy("float32")


@pytest.fixture
def eagerly():
    """For tests that run a few steps and are not about graphs, whose tracing takes seconds."""
    import tensorflow as tf

    tf.config.run_functions_eagerly(True)
    yield
    tf.config.run_functions_eagerly(False)


@pytest.fixture
def offline_tfds(tmp_path, monkeypatch):
    """Gives TFDS an empty folder, and no connection. Returns the folder."""
    import requests

    def refuse(url, timeout):
        raise requests.ConnectionError

    monkeypatch.setattr("tensorflow_datasets.core.constants.DATA_DIR", str(tmp_path / "tfds"))
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "tfds"))
    monkeypatch.setattr(requests, "head", refuse)
    return tmp_path / "tfds"


@pytest.fixture(scope="session")
def strategy():
    import tensorflow as tf

    return tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])


@pytest.fixture
def one_strategy(strategy, monkeypatch):
    """Makes scripts reuse the tests' strategy: two in one process clash on collective keys."""
    monkeypatch.setattr("tensorflow.distribute.MirroredStrategy", lambda: strategy)


@pytest.fixture
def one_gpu(monkeypatch):
    """A MirroredStrategy on the CPU that decides as it would on a single GPU."""
    import tensorflow as tf
    from tensorflow.python.distribute import mirrored_strategy
    from tensorflow.python.ops import collective_ops

    strategy = mirrored_strategy.MirroredStrategy(["CPU:0"])
    monkeypatch.setattr(mirrored_strategy, "_is_gpu_device", lambda device: True)
    # XLA cannot run this op on a CPU. The sum over one replica is the value itself.
    monkeypatch.setattr(collective_ops, "all_reduce_v2", lambda value, *_, **__: tf.identity(value))
    return strategy

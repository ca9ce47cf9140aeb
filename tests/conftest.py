import keras
import numpy as np
import pytest
import requests
import tensorflow as tf


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def policy(request):
    keras.config.set_dtype_policy(request.param)
    yield request.param
    keras.config.set_dtype_policy("float32")


@pytest.fixture
def offline_tfds(tmp_path, monkeypatch):
    """Gives TFDS an empty folder, and no connection. Returns the folder."""

    def refuse(url, timeout):
        raise requests.ConnectionError

    monkeypatch.setattr("tensorflow_datasets.core.constants.DATA_DIR", str(tmp_path / "tfds"))
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "tfds"))
    monkeypatch.setattr(requests, "head", refuse)
    return tmp_path / "tfds"


@pytest.fixture(scope="session")
def strategy():
    return tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])


@pytest.fixture
def one_strategy(strategy, monkeypatch):
    """Makes scripts reuse the tests' strategy: two in one process clash on collective keys."""
    monkeypatch.setattr(tf.distribute, "MirroredStrategy", lambda: strategy)

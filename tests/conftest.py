import keras
import numpy as np
import pytest
import requests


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

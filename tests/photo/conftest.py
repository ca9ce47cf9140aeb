import pytest

import keras_lattice as kl


@pytest.fixture(scope="session")
def codec():
    return kl.PhotoCodec.pretrained()

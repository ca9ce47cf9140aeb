import pytest

import keras_lattice_runtime as rt
from tests.runtime.vectors.store.helpers import EARLY


@pytest.fixture
def early_fit(monkeypatch):
    """Makes stores fit after a few rows, which is quick. One test keeps the real number."""
    monkeypatch.setattr("keras_lattice_runtime.vectors._store.fitting.ROWS_TO_FIT", EARLY)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "notes.db"


@pytest.fixture
def opened(path, early_fit):
    """Opens stores on one file, and closes them after the test."""
    stores = []

    def open_store(*settings, **named):
        stores.append(rt.VectorStore(path, *settings, **named))
        return stores[-1]

    yield open_store
    for store in stores:
        store.close()

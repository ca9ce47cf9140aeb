"""Wrote store_v1. Those files are never made again: every release must read them as they are."""

import sys
from pathlib import Path

import pytest

from tests.runtime.vectors.store.test_format import SETTINGS, write


def main(folder: Path) -> None:
    folder.mkdir()
    with pytest.MonkeyPatch.context() as monkeypatch:
        for name in SETTINGS:
            write(folder / f"{name}.db", name, monkeypatch)


if __name__ == "__main__":
    main(Path(sys.argv[1]))

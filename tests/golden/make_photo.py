"""Wrote `photo_v1`. Those files are never regenerated: a new format gets a new folder."""

import sys
from pathlib import Path

import numpy as np

import keras_lattice as kl
from tests.photo.samples import photo


def main(folder):
    folder.mkdir()
    shipped, own = kl.PhotoCodec.pretrained("flickr-1"), kl.PhotoCodec(4, 1, states=8, seed=0)
    own.save(folder / "own.keras")
    files = {
        "rgb": shipped.compress(photo(67, 90), 60, profile=b"not a real profile"),
        "grey alpha": shipped.compress(photo(20, 9, 2), 20),
        "own": own.compress(photo(12, 12)),
        **{
            name: kl.PhotoCodec.pretrained("flickr-1", name).compress(photo(24, 24), 70)
            for name in ("E8", "Z", "round")
        },
    }
    for name, data in files.items():
        (folder / f"{name}.klp").write_bytes(data)
    np.savez_compressed(folder / "answers.npz", **{k: own.decompress(v) for k, v in files.items()})


if __name__ == "__main__":
    main(Path(sys.argv[1]))

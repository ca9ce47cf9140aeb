"""Adds a codec from `keras-lattice photo train` to the package, with tables for each quantiser."""

import argparse
import json
from pathlib import Path

import keras
import numpy as np

from keras_lattice.photo import training
from keras_lattice_runtime import _files as files
from keras_lattice_runtime.entropy._codes import NAMES

WEIGHTS = Path(__file__).parent.parent / "keras_lattice_runtime" / "photo" / "weights"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="the folder with model.keras and metrics.json")
    parser.add_argument("--data", type=Path, required=True, help="the pictures it was trained on")
    parser.add_argument("--name", required=True)
    parser.add_argument("--credit", required=True, help="for the pictures")
    parser.add_argument("--out", type=Path, default=WEIGHTS)
    args = parser.parse_args()

    listing = args.out / "catalogue.json"
    catalogue = json.loads(listing.read_text("utf-8")) if listing.exists() else {}
    if args.name in catalogue:
        parser.error(f"{args.name} has shipped, and files depend on it. Pick a new name.")
    trained = keras.saving.load_model(args.run / "model.keras")
    record = json.loads((args.run / "metrics.json").read_text("utf-8"))
    seed = record["recipe"]["seed"]
    pictures = training.samples(training.read_folder(args.data, seed)[0], seed)

    arrays = {f"network {i:03}": w for i, w in enumerate(trained.network.get_weights())}
    fingerprints = {}
    for name in NAMES:
        codec = trained if name == "trellis" else training.with_quantizer(trained, pictures, name)
        arrays |= {f"{name} {i}": np.asarray(t) for i, t in enumerate(codec.entropy_model.tables)}
        fingerprints[name] = codec.fingerprint.hex()
    with files.atomic(args.out / f"{args.name}.npz") as scratch:
        np.savez_compressed(scratch, **arrays)
    config = trained.get_config()
    catalogue[args.name] = {
        "arguments": {name: config[name] for name in ("width", "depth", "states")},
        "fingerprints": fingerprints,
        "credit": args.credit,
        **{name: record[name] for name in ("recipe", "pictures")},
    }
    files.write_text(listing, json.dumps(catalogue, indent=2) + "\n")


if __name__ == "__main__":
    main()

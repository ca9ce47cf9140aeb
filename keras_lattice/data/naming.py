"""Which array of an `.npz`, or which entry of a folder, is which split."""

import re

SPLITS = {
    "train": {"train", "training", "trainset"},
    "validation": {"validation", "valid", "val", "dev", "valset", "validset"},
    "test": {"test", "testing", "testset", "t10k"},
}
_DATA_WORDS = {"x", "data", "set", "split", "image", "images", "img", "imgs", "inputs", "samples"}


def split_named(entry: str) -> str | None:
    """Returns the split that a name such as `x_train`, `valImages` or `t10k-images-idx3` holds."""
    stem = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=^X)(?=[A-Z]?[a-z])", "_", entry.partition(".")[0])
    words = set(re.split(r"[\W_]+", stem.lower().partition("-images")[0])) - _DATA_WORDS
    return next((split for split, names in SPLITS.items() if words and words <= names), None)

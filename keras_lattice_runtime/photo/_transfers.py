"""Picture files to `.klp` files and back, one or many."""

import collections
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime import _files as files
from keras_lattice_runtime.photo import _container as container
from keras_lattice_runtime.photo import _images as images
from keras_lattice_runtime.photo import _peers as peers
from keras_lattice_runtime.photo import _pictures as pictures
from keras_lattice_runtime.photo._container import SUFFIX, Content
from keras_lattice_runtime.photo._quality import SizeError


def pair_up(inputs: Sequence[Path], output: Path, encoding: bool) -> list[tuple[Path, Path]]:
    """Returns each file to read, with the file to write.

    `output` is a file if it has a suffix and there is one input, itself no folder. Otherwise it is
    a folder, which repeats the tree of each input folder.
    """
    if len(inputs) == 1 and not inputs[0].is_dir() and output.suffix and not output.is_dir():
        if not encoding:
            pictures.writable_format(output)
        elif output.suffix.lower() in images.IMAGE_SUFFIXES:
            raise checks.invalid("output", f"a {SUFFIX} file or a folder", str(output))
        return [(inputs[0], output)]
    if not output.is_dir() and (
        output.exists() or output.suffix.lower() in {SUFFIX, *images.IMAGE_SUFFIXES}
    ):
        raise checks.invalid("output", "a folder, for a folder or several files", str(output))
    names: dict[Path, Path] = {}
    for source in inputs:
        if source.is_dir():
            found = images.list_images(source) if encoding else _list_compressed(source)
            names |= {path: path.relative_to(source) for path in found}
        else:
            names[source] = Path(source.name)
    targets = _distinct(list(names.values()), SUFFIX if encoding else ".png")
    return [(source, output / name) for source, name in zip(names, targets, strict=True)]


def encode(codec: Any, source: Path, target: Path, quality: float | None, bpp: float | None) -> str:
    """Writes one `.klp` file, and returns a line about it. Its PSNR is from decoding it."""
    pixels, profile = pictures.read(source)
    remark = ""
    try:
        data = codec.compress(pixels, quality, bpp, profile)
    except SizeError as error:
        if error.data is None:
            raise
        data, remark = error.data, f" (no quality comes nearer to {bpp:g} bits a pixel)"
    psnr = peers.psnr(pictures.colours(pixels), pictures.colours(codec.decompress(data)))
    with files.atomic(target) as scratch:
        scratch.write_bytes(data)
    return f"{_summary(target, data, pixels)}, PSNR {psnr:.2f} dB{remark}"


def decode(codec: Any, source: Path, target: Path) -> str:
    """Writes one picture with its colour profile, and returns a line about it."""
    data = _read(source)
    pixels = codec.decompress(data)
    pictures.write(target, pictures.Picture(pixels, Content.unpack(data).profile))
    return _summary(target, data, pixels)


def check_target(source: Path, target: Path, overwrite: bool) -> None:
    """Raises if writing `target` would lose a file unasked, or the source in any case."""
    files.refuse_overwrite(target, overwrite)
    if target.exists() and os.path.samefile(source, target):
        raise checks.invalid("output", "another file than the input", str(target))


def is_compressed(path: Path) -> bool:
    """Tells whether a file starts as a `.klp` file does."""
    with path.open("rb") as file:
        return file.read(len(container.MAGIC)) == container.MAGIC


def describe(path: Path) -> dict[str, Any]:
    """Returns what the header of a `.klp` file says."""
    data = _read(path)
    content = Content.unpack(data)
    return {
        "shape": list(content.shape),
        "bytes": len(data),
        "bits_per_pixel": round(8 * len(data) / (content.shape[0] * content.shape[1]), 4),
        "step": content.step / container.STEP_UNITS,
        "weights": content.weights.hex(),
        "profile_bytes": len(content.profile),
    }


def _read(path: Path) -> bytes:
    """Reads a file, or only the start of one that is about to be refused."""
    with path.open("rb") as file:
        start = file.read(len(container.MAGIC))
        return start + file.read() if start == container.MAGIC else start


def _summary(target: Path, data: bytes, pixels: np.ndarray) -> str:
    height, width = pixels.shape[:2]
    rate = 8 * len(data) / (height * width)
    return f"{target}: {width} x {height} in {len(data):,} bytes, {rate:.3f} bits a pixel"


def _list_compressed(folder: Path) -> list[Path]:
    found = sorted(path for path in images.walk(folder) if path.suffix.lower() == SUFFIX)
    if not found:
        raise checks.invalid("input", f"a folder with {SUFFIX} files in it", str(folder))
    return found


def _distinct(names: list[Path], suffix: str) -> list[Path]:
    """Replaces each suffix. Names that would then clash keep their own too, and then a number."""
    counts = collections.Counter(str(name.with_suffix("")).casefold() for name in names)
    taken: set[str] = set()
    result = []
    for name in names:
        is_alone = counts[str(name.with_suffix("")).casefold()] == 1
        stem = str(name.with_suffix("") if is_alone else name)
        candidate, number = stem, 1
        while candidate.casefold() in taken:
            number += 1
            candidate = f"{stem}-{number}"
        taken.add(candidate.casefold())
        result.append(Path(candidate + suffix))
    return result

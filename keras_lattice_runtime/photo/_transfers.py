"""Turning picture files into `.klp` files and back, as the `photo` command does."""

import collections
import sys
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

STANDARD_OUTPUT = Path("-")


def pair_up(
    inputs: Sequence[Path], output: files.PathLike, encoding: bool
) -> list[tuple[Path, Path]]:
    """Returns each file to read, with the file to write.

    With one file as the input, `output` is a file if it has a suffix, is a pipe, or is `-` for
    standard output. Otherwise, and always if it ends in a slash, it is a folder. That folder
    repeats the tree of each input folder.
    """
    if not str(output):
        raise checks.invalid("output", "a file or a folder", output)
    is_folder, output = files.names_folder(output), Path(output)
    if len(inputs) == 1 and not inputs[0].is_dir() and not is_folder:
        if is_stream(output) and not output.suffix:
            return [(inputs[0], output)]
        if output.suffix:
            if not encoding:
                pictures.writable_format(output)
            elif output.suffix.lower() != SUFFIX and _names_picture(output):
                raise checks.invalid("output", f"a {SUFFIX} file or a folder", str(output))
            return [(inputs[0], output)]
    looks_like_file = output.suffix.lower() == SUFFIX or _names_picture(output)
    if not output.is_dir() and (
        output.exists() or is_stream(output) or (looks_like_file and not is_folder)
    ):
        raise checks.invalid(
            "output", "a folder, or a file with a suffix for one input", str(output)
        )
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
    """Writes one `.klp` file, and returns a line about it. The PSNR is that of decoding it."""
    if target != STANDARD_OUTPUT:
        files.refuse_foreign_file(target, SUFFIX, container.MAGIC)
    pixels, profile = pictures.read(source)
    remark = ""
    try:
        data = codec.compress(pixels, quality, bpp, profile)
    except SizeError as error:
        if error.data is None:
            raise
        data, remark = error.data, f" (no quality comes nearer to {bpp:g} bits a pixel)"
    psnr = peers.psnr(pictures.colours(pixels), pictures.colours(codec.decompress(data)))
    _write(target, data)
    return f"{_summary(target, data, pixels)}, PSNR {psnr:.2f} dB{remark}"


def decode(codec: Any, source: Path, target: Path) -> str:
    """Writes one picture with its colour profile, and returns a line about it."""
    if target != STANDARD_OUTPUT:
        files.refuse_replacing_ours(target)
    data = _read(source)
    content = Content.unpack(data)
    # A pipe with no suffix gets a PNG.
    name = target if target.suffix else Path(f"{target}.png")
    pictures.check_fits(name, content.shape)
    pixels = codec.decompress(data)
    _write(target, pictures.as_file(pictures.Picture(pixels, content.profile), name))
    return _summary(target, data, pixels)


def check_target(source: Path, target: Path, overwrite: bool) -> None:
    """Raises if writing `target` would replace a file unasked, or would replace the source."""
    if target != STANDARD_OUTPUT:
        files.refuse_input_as_output(target, [source])
        files.refuse_overwrite(target, overwrite)


def is_stream(target: Path) -> bool:
    """Tells whether `target` is standard output, a pipe or a device."""
    return target == STANDARD_OUTPUT or files.is_stream(target)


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


def _names_picture(path: Path) -> bool:
    return path.suffix.lower() in images.OTHER_SUFFIXES | images.suffixes()


def _write(target: Path, data: bytes) -> None:
    if target != STANDARD_OUTPUT:
        files.write_bytes(target, data)
        return
    if sys.stdout.isatty():
        raise ValueError("Standard output is a terminal. Redirect it, or name a file.")
    # Under `python -u` the stream is unbuffered, and one write may take only a part.
    rest = memoryview(data)
    while rest:
        rest = rest[sys.stdout.buffer.write(rest) :]
    sys.stdout.buffer.flush()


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
    """Replaces each suffix. Names that would clash keep their old one too, or else get a number."""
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

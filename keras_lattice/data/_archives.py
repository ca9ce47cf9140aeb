"""Compressing arrays and folders of images from disk and back, a chunk at a time."""

import contextlib
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import IO, Any

import numpy as np
from PIL import Image

from keras_lattice import checks
from keras_lattice.data import sources
from keras_lattice.models import Autoencoder, LatticeVAE, likelihoods
from keras_lattice_runtime import _files as files
from keras_lattice_runtime._errors import FormatError
from keras_lattice_runtime._klt.container import MAGIC, Header
from keras_lattice_runtime._progress import Bar
from keras_lattice_runtime.photo import _images as images
from keras_lattice_runtime.photo import _pictures as pictures

# The formats that give back exactly the pixels that were read from them. JPEG, for one, does not.
_EXACT_SUFFIXES = {".bmp", ".gif", ".pbm", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}


def compress(
    model: Autoencoder,
    source: Path,
    target: Path,
    key: str | None = None,
    lossless: bool = True,
    effort: int = 1,
    seed: int = 0,
    progress: bool = True,
    refine: int = 0,
) -> None:
    """Compresses an `.npy`, one array of an `.npz`, an IDX file, an image or a folder."""
    files.refuse_input_as_output(target, [source])
    files.refuse_foreign_file(target, ".klt", MAGIC)
    if files.names_folder(target):
        raise checks.invalid("output", "a file, not a folder", str(target))
    model = _require_lattice(model)
    codec = model.codec(refine)
    with contextlib.ExitStack() as stack:
        rows, metadata = stack.enter_context(sources.open_rows(source, key, model.data_shape))
        # A model of values in [0, 1] takes 8-bit data divided by 255.
        in_unit_range = not isinstance(
            model.likelihood, likelihoods.DiscretizedLogistic | likelihoods.Categorical
        )
        divisor = 255 if in_unit_range and rows.is_eight_bit() else 1
        bar = stack.enter_context(Bar(rows.shape[0], progress, unit="example"))
        metadata |= {"divisor": divisor} if divisor > 1 else {}
        scratch = stack.enter_context(files.atomic(target))
        with scratch.open("wb") as file:
            codec.write(file, _Scaled(rows, divisor, bar), lossless, effort, seed, metadata)


def decompress(
    model: Autoencoder,
    source: Path,
    target: files.PathLike,
    start: int = 0,
    stop: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> None:
    """Writes an `.npy`, an `.npz` or a single image, by `target`'s suffix, or else a folder.

    A slash at the end of `target` always means a folder. A pipe with no suffix gets an `.npy`.
    """
    files.refuse_input_as_output(target, [source])
    is_folder, target = files.names_folder(target), Path(target)
    suffix = "" if is_folder else target.suffix.lower()
    is_image = suffix in images.suffixes()
    is_array = suffix in (".npy", ".npz") or (files.is_stream(target) and not is_image)
    if is_array or is_image:
        files.refuse_overwrite(target, overwrite)
    with source.open("rb") as file:
        header, batches = _require_lattice(model).codec().read(file, start, stop)
        wanted = range(header.shape[0])[start:stop]
        with Bar(len(wanted), progress, unit="example") as bar:
            restored = _restore(header, batches, bar)
            if is_array:
                _write_array(target, header, len(wanted), restored)
            elif is_image:
                _write_single_image(target, header, len(wanted), restored)
            else:
                _write_images(target, _image_names(header)[start:stop], restored, overwrite)


class _Scaled:
    """Rows in the model's units, which advance a progress bar as they are read."""

    def __init__(self, rows: sources.Source, divisor: int, bar: Bar) -> None:
        self.shape, self.dtype = rows.shape, rows.dtype
        self._rows, self._divisor, self._bar = rows, divisor, bar

    def __getitem__(self, which: slice) -> np.ndarray:
        part = self._rows[which]
        self._bar.advance(len(part))
        return part if self._divisor == 1 else part.astype(np.float32) / self._divisor


def _require_lattice(model: Autoencoder) -> LatticeVAE:
    if not isinstance(model, LatticeVAE):
        raise checks.invalid("model", "a LatticeVAE", type(model).__name__)
    return model


def _restore(header: Header, batches: Iterable[np.ndarray], bar: Bar) -> Iterator[np.ndarray]:
    divisor = 255 if header.metadata.get("divisor") else 1
    for batch in batches:
        values = batch.astype(np.float32) * divisor
        if header.dtype.kind != "f":
            limits = np.iinfo(np.uint8 if header.dtype.kind == "b" else header.dtype)
            values = np.clip(np.rint(values), limits.min, limits.max)
        yield values.astype(header.dtype)
        bar.advance(len(batch))


def _write_array(target: Path, header: Header, count: int, batches: Iterable[np.ndarray]) -> None:
    layout = {
        "descr": header.dtype.str,
        "fortran_order": False,
        "shape": (count, *header.shape[1:]),
    }
    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(files.atomic(target))
        if target.suffix.lower() == ".npz":
            key = _safe_name(header.metadata.get("key", "arr_0"))
            archive = stack.enter_context(zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED))
            file: IO[bytes] = stack.enter_context(archive.open(f"{key}.npy", "w", force_zip64=True))
        else:
            file = stack.enter_context(scratch.open("wb"))
        np.lib.format.write_array_header_1_0(file, layout)
        for batch in batches:
            file.write(batch.tobytes())


def _holds_images(header: Header) -> bool:
    return header.dtype == np.uint8 and len(header.shape) > 2 and header.shape[3:] in ((), (3,))


def _image_names(header: Header) -> list[str]:
    names = header.metadata.get("names")
    if names is None:
        raise ValueError("The file holds an array. Give an output that ends in .npy or .npz.")
    if not _holds_images(header) or not isinstance(names, list) or len(names) != header.shape[0]:
        raise FormatError("The file is damaged: its names do not match its images.")
    names = list(map(_safe_name, names))
    for name in names:
        if PurePosixPath(name).suffix.lower() not in images.suffixes():
            raise FormatError(f"The file holds a name that is no image's: {name!r}")
    names = [n if PurePosixPath(n).suffix.lower() in _EXACT_SUFFIXES else f"{n}.png" for n in names]
    if len(set(names)) < len(names):
        raise FormatError("The file gives two images one name. Decompress it to an .npy.")
    return names


def _safe_name(name: Any) -> str:
    # Windows's rules are the strictest: they know both slashes, and drives as well as roots.
    path = PureWindowsPath(name if isinstance(name, str) and "\0" not in name else "")
    if not path.parts or path.anchor or ".." in path.parts:
        raise FormatError(f"The file holds a name that leads outside the output: {name!r}")
    return str(PurePosixPath(name))


def _write_images(
    folder: Path, names: list[str], batches: Iterable[np.ndarray], overwrite: bool
) -> None:
    if folder.exists() and not folder.is_dir():
        raise checks.invalid("output", "a folder, an .npy or an .npz", str(folder))
    for name in names:
        files.refuse_overwrite(folder / name, overwrite)
        if not (folder / name).parent.resolve().is_relative_to(folder.resolve()):
            raise ValueError(f"{folder / name} leads, through a link, outside {folder}.")
    with files.atomic(folder) as scratch:
        scratch.mkdir()
        restored = (image for batch in batches for image in batch)
        for name, pixels in zip(names, restored, strict=True):
            (scratch / name).parent.mkdir(parents=True, exist_ok=True)
            (scratch / name).write_bytes(_image_file(Path(name), pixels))


def _write_single_image(
    target: Path, header: Header, count: int, batches: Iterator[np.ndarray]
) -> None:
    if not _holds_images(header):
        raise ValueError("The file holds an array. Give an output that ends in .npy or .npz.")
    if count != 1:
        raise checks.invalid(
            "output", f"a folder or an array file, for {count} images", str(target)
        )
    # GIF's palette and PBM's single bit are exact only for an image that came from such a file.
    checks.one_of(
        "output.suffix", target.suffix.lower(), sorted(_EXACT_SUFFIXES - {".gif", ".pbm"})
    )
    files.write_bytes(target, _image_file(target, next(batches)[0]))


def _image_file(name: Path, pixels: np.ndarray) -> bytes:
    image = Image.fromarray(pixels)
    if name.suffix.lower() == ".pbm":
        image = image.convert("1", dither=Image.Dither.NONE)
    return pictures.save_to_memory(image, name, lossless=True)

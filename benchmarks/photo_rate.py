"""The photo codec's real files beside other codecs', as Bjøntegaard rates, with the docs' plot."""

import argparse
import json
import math
from pathlib import Path

import numpy as np
import tensorflow as tf

import keras_lattice_runtime as rt
from keras_lattice_runtime import _files as files
from keras_lattice_runtime._markdown import markdown
from keras_lattice_runtime.photo import _images as images
from keras_lattice_runtime.photo import _peers as peers
from keras_lattice_runtime.photo import _pictures as pictures
from keras_lattice_runtime.photo._report import OURS, draw_curves

BEST_AVIF = "AVIF at its best"
OTHERS = {
    **peers.PEERS,
    BEST_AVIF: peers.pillow(
        "AVIF", (15, 42, 67, 88), subsampling="4:4:4", speed=3, advanced={"tune": "psnr"}
    ),
}
QUANTIZERS = {OURS: "trellis", "plain rounding": "round", "tuned scalar": "Z", "E8": "E8"}
PUBLISHED = {
    "bmshj2018-factorized": "factorised prior",
    "bmshj2018-hyperprior": "scale hyperprior",
    "mbt2018-mean": "mean-scale hyperprior",
    "mbt2018": "autoregressive hyperprior",
    "cheng2020-anchor": "Cheng et al. 2020",
    "bpg444": "BPG",
    "av1": "AV1",
    "vtm": "VVC",
}


@tf.function(autograph=False, reduce_retracing=True)
def _ms_ssim(original: tf.Tensor, decoded: tf.Tensor) -> tf.Tensor:
    return tf.image.ssim_multiscale(original, decoded, 255)


def ms_ssim_decibels(original: np.ndarray, decoded: np.ndarray) -> float:
    return -10 * math.log10(1 - float(_ms_ssim(original, decoded)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder of pictures, such as Kodak's")
    parser.add_argument("--published", type=Path, help="CompressAI's curves for them, as JSON")
    parser.add_argument("--out", type=Path, default=Path("runs/photo_rate"))
    parser.add_argument("--only", nargs="+", help="measure just these, and print no table")
    args = parser.parse_args()

    photos = [pictures.as_rgb(pictures.read(p).pixels) for p in images.list_images(args.data)]
    curves = {}
    for name in args.only or [*QUANTIZERS, *OTHERS]:
        # Each curve is kept, so that an interrupted run goes on. Delete it to measure again.
        path = args.out / f"{name}.json"
        if not path.exists():
            contender = _contender(name)
            scores = [peers.psnr, *[ms_ssim_decibels] * (name in (OURS, *OTHERS))]
            curve = np.mean([peers.measure(contender, pixels, scores) for pixels in photos], 0)
            files.write_text(path, json.dumps(curve.tolist()))
        curves[name] = np.array(json.loads(path.read_text("utf-8")))
    if args.only:
        return
    if args.published:
        stored = json.loads(args.published.read_text("utf-8"))
        for key, name in PUBLISHED.items():
            curves[f"{name}, published"] = np.c_[stored[key]["bpp"], stored[key]["psnr"]]

    ours = curves[OURS]
    qualities = _contender(OURS).qualities
    rows = [["bits a pixel", *(f"{x:.3f}" for x in ours[:, 0])]]
    rows += [["PSNR, dB", *(f"{x:.2f}" for x in ours[:, 1])]]
    print(markdown(["quality", *map(str, qualities)], rows), end="\n\n")
    rows = [
        [name, *(_change(ours, curve, score) for score in (1, 2))]
        for name, curve in curves.items()
        if name != OURS
    ]
    print(markdown(["our bytes against", "at equal PSNR", "at equal MS-SSIM"], rows))
    shown = (OURS, *OTHERS, "mean-scale hyperprior, published", "VVC, published")
    drawn = {name: curves[name] for name in shown if name in curves}
    draw_curves(drawn, args.out / "photo_rate.png")


def _contender(name: str) -> peers.Contender:
    if name in OTHERS:
        return OTHERS[name]
    codec = peers.ours(rt.PhotoCodec.pretrained(quantizer=QUANTIZERS[name]))
    return codec if name == OURS else codec._replace(qualities=(0, 25, 50, 75, 100))


def _change(ours: np.ndarray, theirs: np.ndarray, score: int) -> str:
    if theirs.shape[1] <= score:
        return ""
    return f"{peers.bjontegaard(ours[:, [0, score]], theirs[:, [0, score]]):+.1f}%"


if __name__ == "__main__":
    main()

"""Recall against bytes: the vector codec and faiss's codecs.

    python benchmarks/vector_recall.py SCIFACT --plot recall.png

The first run embeds some text and fits faiss's codecs, which takes about 15 minutes on one core.
"""

import argparse
import re
from pathlib import Path
from typing import Any

import numpy as np
import vector_peers
import vector_sets
from vector_sets import NEIGHBOURS, VectorSet

import keras_lattice_runtime as rt
from keras_lattice_runtime import _plots as plots
from keras_lattice_runtime._markdown import markdown
from keras_lattice_runtime.vectors._codec import fit_each

SIZES = (24, 48, 72, 96, 144, 192)
TITLES = {
    "scifact": "SciFact, MiniLM (cosine)",
    "e5": "SciFact, E5 (cosine)",
    "gpt2": "GPT-2's tokens (dot product)",
}
FAMILIES = {"PQ or OPQ": "PQ", "RaBitQ": "RaBitQ", "EDEN": "EDEN", "scalar codes": "SQ"}
Curve = dict[int, float]


def curve(vectors: VectorSet, sizes: tuple[int, ...]) -> Curve:
    recalls = {}
    for codec in fit_each(vectors.sample, sizes, vectors.metric, seed=0):
        found = codec.search(vectors.queries, codec.encode(vectors.rows), NEIGHBOURS)[1]
        recalls[codec.bytes_per_vector] = vectors.recall(found)
    return recalls


def best_within(peers: list[dict[str, Any]], size: int, family: str = "") -> dict[str, Any] | None:
    small = (peer for peer in peers if peer["bytes"] <= size and re.search(family, peer["name"]))
    return max(small, key=lambda peer: peer["recall"], default=None)


def describe(peer: dict[str, Any] | None) -> str:
    return f"{peer['recall']:.3f} (`{peer['name']}`, {peer['bytes']})" if peer else "none"


def ndcg(found: np.ndarray, cited: list[list[int]]) -> float:
    """Normalised discounted cumulative gain: 1 if the cited abstracts always come first."""
    discounts = 1 / np.log2(2 + np.arange(found.shape[1]))
    pairs = zip(found, cited, strict=True)
    return float(np.mean([np.isin(f, c) @ discounts / discounts[: len(c)].sum() for f, c in pairs]))


def report_task(scifact: Path) -> None:
    """Prints how well the claims find the abstracts that they cite."""
    abstracts, claims = (np.load(scifact / f"{part}.npy") for part in ("abstracts", "claims"))
    vectors = VectorSet(abstracts, abstracts, claims, "cosine")
    cited = [line["cited"] for line in vector_sets.read_lines(scifact / "claims.jsonl.gz")]
    found = {"float32": np.argsort(-vectors.queries @ vectors.rows.T)[:, :NEIGHBOURS]}
    for size in vector_peers.SIZES:
        codec = rt.VectorCodec.fit(abstracts, size)
        found[f"{size} bytes"] = codec.search(claims, codec.encode(abstracts), NEIGHBOURS)[1]
    scores = [f"{ndcg(rows, cited):.3f}" for rows in found.values()]
    print(markdown(["", *found], [["nDCG at 10", *scores]]), end="\n\n")


def draw(results: dict[str, tuple[Curve, list[dict[str, Any]]]], path: Path) -> None:
    shown = [name for name in TITLES if name in results]
    with plots.figure(path, 3.7 * len(shown), 4.1) as figure:
        panels = figure.subplots(1, len(shown), squeeze=False)[0]
        for axes, name in zip(panels, shown, strict=True):
            ours, peers = results[name]
            axes.plot(*zip(*ours.items(), strict=True), "o-", color="black", label="VectorCodec")
            for (label, family), marker in zip(FAMILIES.items(), "s^vD", strict=True):
                found = (best_within(peers, size, family) for size in vector_peers.SIZES)
                best = [peer for peer in found if peer]
                points = [peer["bytes"] for peer in best], [peer["recall"] for peer in best]
                axes.plot(*points, marker=marker, ms=4, lw=1, label=f"faiss: best {label}")
            axes.set(xscale="log", title=TITLES[name], xlabel="bytes a vector")
            axes.set_xticks(SIZES, map(str, SIZES))
            axes.minorticks_off()
            axes.grid(alpha=0.3)
        panels[0].set_ylabel("share of the true 10 nearest found")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    vector_sets.add_arguments(parser)
    parser.add_argument("--sets", nargs="+", choices=vector_sets.NAMES, default=vector_sets.NAMES)
    parser.add_argument("--plot", type=Path, help="where to draw the curves")
    args = parser.parse_args()
    args.cache.mkdir(parents=True, exist_ok=True)
    results = {}
    for name in args.sets:
        vectors = vector_sets.load(name, args.scifact, args.cache)
        peers = vector_peers.results(name, vectors, args.cache)
        ours = curve(vectors, SIZES if name in TITLES else (24, *vector_peers.SIZES))
        results[name] = ours, peers
        rows = [
            [name, f"{size}", f"{ours[size]:.4f}"]
            + [describe(best_within(peers, limit)) for limit in (size, 2 * size)]
            for size in (24, *vector_peers.SIZES)
        ]
        header = ["set", "bytes", "ours", "faiss, as small", "faiss, twice the size"]
        print(markdown(header, rows), end="\n\n", flush=True)
        if name == "scifact":
            rows = [
                [label, *(describe(best_within(peers, size, family)) for size in (56, 116, 212))]
                for label, family in FAMILIES.items()
            ]
            print(markdown(["faiss", "to 56 bytes", "to 116", "to 212"], rows), end="\n\n")
            report_task(args.scifact)
    if args.plot:
        draw(results, args.plot)


if __name__ == "__main__":
    main()

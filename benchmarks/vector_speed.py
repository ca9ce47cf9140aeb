"""The search's recall and time beside faiss, turbovec and rabitqlib, and how it scales.

    OMP_NUM_THREADS=1 RAYON_NUM_THREADS=1 python benchmarks/vector_speed.py SCIFACT

The first run makes the sets and builds the indexes, which takes about half an hour.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import faiss
import large_vector_sets
import measure
import numpy as np
import search_peers
import vector_sets
from search_peers import OURS, SIZE, YARDSTICK, Index
from vector_sets import VectorSet

import keras_lattice_runtime as rt
from keras_lattice_runtime import _plots as plots
from keras_lattice_runtime._markdown import markdown

TITLES = {"wordnet": "WordNet, 117,659 rows", "tokens": "Tokens, a million rows"}
PEERS_CLUSTERS = {"wordnet": [256, 1024], "tokens": [2048]}

PROBES = (4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 512)
# The indexes take turns on so many queries, so that the machine's drift hits all alike.
QUERIES_PER_TURN = 50
# A peer's best recall counts as reached within this much, since its last gains cost it most time.
LARGEST_PEER, NEAR_ENOUGH = 150, 0.002
ENCODED_ROWS, SCALED_ROWS = 20_000, (1_000_000, 10_000_000)
FILTER_SHARES = (1, 0.5, 0.1, 0.01, 0.001)
TICKS = (0.1, 0.2, 0.5, 1, 2, 5, 10, 20)


class Point(NamedTuple):
    """One setting of an index, with the median time of one query."""

    owner: Index
    probes: int | None
    recall: float
    seconds: float

    def describe(self) -> str:
        setting = "every row" if self.probes is None else f"{self.probes} probes"
        return f"{self.recall:.3f} in {1e3 * self.seconds:.3f} ms ({setting})"


def one_by_one(
    searches: Sequence[Callable[[np.ndarray], np.ndarray]], queries: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns what each search finds for each query, and its median time."""
    found = np.empty((len(searches), len(queries), vector_sets.NEIGHBOURS), np.int64)
    times = np.empty(found.shape[:2])
    for first in range(0, len(queries), QUERIES_PER_TURN):
        for number, search in enumerate(searches):
            for query in range(first, min(first + QUERIES_PER_TURN, len(queries))):
                one, start = queries[query : query + 1], time.perf_counter()
                rows = search(one)
                times[number, query], found[number, query] = time.perf_counter() - start, rows[0]
    return found, np.median(times, axis=1)


def measure_points(indexes: list[Index], vectors: VectorSet) -> list[Point]:
    settings: list[tuple[Index, int | None]] = []
    for index in indexes:
        settings += [(index, probes) for probes in PROBES if probes <= index.clusters]
        settings += [(index, None)] * (index.family == OURS or not index.clusters)
    searches = [lambda one, i=index, p=probes: i.search(one, p) for index, probes in settings]
    results = zip(settings, *one_by_one(searches, vectors.queries), strict=True)
    return [Point(*setting, vectors.recall(found), taken) for setting, found, taken in results]


def soonest(points: list[Point], recall: float) -> Point | None:
    return min((p for p in points if p.recall >= recall), key=lambda p: p.seconds, default=None)


def report_peers(indexes: list[Index], points: list[Point], count: int) -> None:
    """Prints each index's best recall, and how soon ours reaches it."""
    rows, ours = [], [point for point in points if point.owner.family == OURS]
    for index in indexes:
        own = [point for point in points if point.owner is index]
        best = soonest(own, max(point.recall for point in own) - NEAR_ENOUGH)
        assert best is not None
        match = soonest(ours, best.recall)
        name = f"{index.family}, {index.name}"
        sizes = f"{index.row_bytes:.0f}", f"{index.path.stat().st_size / count:.0f}"
        beside = (
            (match.describe(), f"{match.seconds / best.seconds:.2f}") if match else ("never", "")
        )
        rows.append([name, *sizes, best.describe(), *beside])
    header = ["index", "bytes a row", "with its tables", "its best", "ours, as good", "ratio"]
    print(markdown(header, rows), end="\n\n")


def report_full_scans(indexes: list[Index], points: list[Point], vectors: VectorSet) -> None:
    ours = next(p for p in points if p.owner is indexes[0] and p.probes is None)
    yardsticks = (p for p in points if p.owner.name.startswith(f"`{YARDSTICK}`"))
    alone = ours, min(yardsticks, key=lambda point: point.seconds)
    pair = [point.owner for point in alone]
    batches = [lambda index=index: index.search(vectors.queries, None) for index in pair]
    codec, some = rt.VectorIndex.open(pair[0].path).codec, vectors.rows[:ENCODED_ROWS]
    rabitq = faiss.index_factory(codec.dim, "RR,RaBitQ2", faiss.METRIC_INNER_PRODUCT)
    rabitq.train(some)
    encodings = lambda: codec.encode(some, progress=False), lambda: rabitq.sa_encode(some)
    times = {
        f"one query, beside `{YARDSTICK}`": [point.seconds for point in alone],
        f"{len(vectors.queries)} queries at once": measure.median_seconds(batches, 1),
        f"encoding {len(some):,}, beside `RR,RaBitQ2`": measure.median_seconds(encodings, 1),
    }
    rows = [
        [n, f"{1e3 * a:,.2f}", f"{1e3 * b:,.2f}", f"{a / b:.2f}"] for n, (a, b) in times.items()
    ]
    print(
        markdown([f"recall {alone[0].recall:.4f}", "ours, ms", "faiss, ms", "ratio"], rows),
        end="\n\n",
    )


def report_filters(path: Path, queries: np.ndarray) -> None:
    index, rng = rt.VectorIndex.open(path), np.random.default_rng(0)
    masks = [None, *(rng.random(len(index)) < share for share in FILTER_SHARES)]
    searches = [lambda one, mask=mask: index.search(one, allowed=mask)[1] for mask in masks]
    times = [f"{1e3 * taken:.2f}" for taken in one_by_one(searches, queries[:100])[1]]
    header = ["rows allowed", "no filter", *(f"{share:.1%}" for share in FILTER_SHARES)]
    print(markdown(header, [["one query, ms", *times]]), end="\n\n", flush=True)


def report_scaling(vectors: VectorSet, path: Path) -> None:
    """Repeats an index's codes, and searches them from a file that was only just opened."""
    source, rows = rt.VectorIndex.open(path), []
    source.search(vectors.queries[0])  # Loads the compiled code.
    for count in SCALED_ROWS:
        with tempfile.TemporaryDirectory() as folder:
            large = rt.VectorIndex.create(Path(folder, "large.klv"), source.codec)
            while len(large) < count:
                large.add_codes(source.codes[: count - len(large)])
            with measure.extra_memory() as memory:
                start = time.perf_counter()
                index = rt.VectorIndex.open(Path(folder, "large.klv"))
                index.search(vectors.queries[0])
                opening = time.perf_counter() - start
            searches = [lambda one, p=p, i=index: i.search(one, probes=p)[1] for p in (None, 64)]
            times = 1e3 * one_by_one(searches, vectors.queries[:30])[1]
            del index, searches
        figures = opening, *times, memory[0] * 2**20 / (count * SIZE)
        rows.append([f"{count:,}", *(f"{figure:.2f}" for figure in figures)])
    header = ["rows", "open and first query, s", "one query, ms", "64 probes, ms"]
    print(markdown([*header, "peak memory over the codes"], rows), end="\n\n")
    start = time.perf_counter()
    rt.VectorCodec.fit(vectors.rows, SIZE)
    print(f"Fitting {len(vectors.rows):,} rows took {time.perf_counter() - start:.1f} s.")


def draw(results: dict[str, list[Point]], path: Path) -> None:
    """Shows, for each library, the best that any of its settings up to `LARGEST_PEER` reaches."""
    with plots.figure(path, 4.8 * len(results), 4.2) as figure:
        panels = figure.subplots(1, len(results), squeeze=False, sharey=True)[0]
        for axes, (name, all_points) in zip(panels, results.items(), strict=True):
            points = [point for point in all_points if point.owner.row_bytes <= LARGEST_PEER]
            for number, family in enumerate(dict.fromkeys(p.owner.family for p in points)):
                own = [point for point in points if point.owner.family == family]
                front = [point for point in own if soonest(own, point.recall) is point]
                curve = sorted((1e3 * point.seconds, point.recall) for point in front)
                low, high = (pick(round(p.owner.row_bytes) for p in own) for pick in (min, max))
                label = f"{family} ({low if low == high else f'{low} to {high}'} bytes)"
                colour, marker = f"C{number - 1}" if number else "black", "os^vDP"[number]
                axes.semilogx(*zip(*curve, strict=True), marker=marker, ms=4, c=colour, label=label)
            axes.set(title=TITLES[name], xlabel="milliseconds for one query", ylim=(0.65, 0.94))
            axes.xaxis.set_major_formatter("{x:g}")
            left, right = axes.get_xlim()
            axes.set_xticks([tick for tick in TICKS if left < tick < right])
            axes.minorticks_off()
            axes.grid(alpha=0.3)
        panels[0].set_ylabel("share of the true 10 nearest found")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    vector_sets.add_arguments(parser)
    parser.add_argument("--sets", nargs="+", choices=TITLES, default=list(TITLES))
    parser.add_argument("--tuning", action="store_true", help="use the queries set aside for that")
    parser.add_argument("--scaling", action="store_true", help="run 1 and 10 million rows instead")
    parser.add_argument("--plot", type=Path, help="where to draw recall against time")
    args = parser.parse_args()
    results = {}
    for name in args.sets[-1:] if args.scaling else args.sets:
        vectors = large_vector_sets.load(name, args.scifact, args.cache, tuning=args.tuning)
        folder = args.cache / name
        folder.mkdir(parents=True, exist_ok=True)
        indexes = [search_peers.ours(vectors.rows, folder)]
        print(f"## {TITLES[name]}\n")
        if args.scaling:
            report_scaling(vectors, indexes[0].path)
            continue
        indexes += search_peers.from_faiss(vectors.rows, folder, PEERS_CLUSTERS[name])
        indexes += search_peers.from_turbovec(vectors.rows, folder)
        indexes += search_peers.from_rabitqlib(vectors.rows, folder, PEERS_CLUSTERS[name])
        results[name] = measure_points(indexes, vectors)
        report_peers(indexes, results[name], len(vectors.rows))
        report_full_scans(indexes, results[name], vectors)
        report_filters(indexes[0].path, vectors.queries)
    if args.plot:
        draw(results, args.plot)


if __name__ == "__main__":
    main()

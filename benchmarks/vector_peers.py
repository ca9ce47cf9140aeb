"""faiss's codecs on a set of vectors: each one's true size and its recall."""

import hashlib
import json
from pathlib import Path
from typing import Any

import faiss
import numpy as np
from vector_sets import NEIGHBOURS, VectorSet

SIZES = (48, 96, 192)
# What these codecs store for a vector beside its axes, in bytes.
RABITQ_FACTORS, EDEN_FACTORS = 20, 8
# faiss's 50 rounds of OPQ take minutes for each size. They are run at one size only.
SHORT_OPQ_ROUNDS, SHORT_OPQ_FIRST_ITERATIONS = 8, 10
FULL_OPQ = "OPQ96,PQ96np"


def train(index: faiss.Index, sample: np.ndarray) -> None:
    """Trains with BLAS for k-means on short subvectors, which is several times as fast."""
    # The setting would slow a search for one query, so it is put back.
    usual = faiss.cvar.distance_compute_blas_threshold
    faiss.cvar.distance_compute_blas_threshold = 20
    index.train(sample)
    faiss.cvar.distance_compute_blas_threshold = usual


def candidates(count: int, dim: int, has_structure: bool) -> list[str]:
    """Returns `index_factory` strings. Flat noise gives a learned transform nothing to learn."""
    names = [f"RR,{codec}{bits}" for codec in ("RaBitQ", "EDEN") for bits in (1, 2, 3, 4)]
    names += [f"RR,SQtqmse{bits}" for bits in (1, 2, 4)] + ["RR,SQ4", "RR,SQ8"]
    names += [f"PQ{size}np" for size in SIZES]
    for size in SIZES if has_structure else ():
        if count >= dim:  # OPQ crashes on a sample with fewer rows than axes.
            names.append(f"OPQ{size},PQ{size}np")
        cut = [(2 * size, f"PQ{size}np"), (4 * size, f"PQ{size}np")]
        cut += [(8 * size // bits, f"SQ{bits}") for bits in (4, 6)]
        for codec, factors in (("RaBitQ", RABITQ_FACTORS), ("EDEN", EDEN_FACTORS)):
            cut += [((size - factors) // bits * 8, f"{codec}{bits}") for bits in (2, 3, 4, 5)]
        names += [
            f"PCAR{axes},{codec}" for axes, codec in cut if dim // 6 <= axes < min(count, dim)
        ]
    return names


def results(name: str, vectors: VectorSet, cache: Path) -> list[dict[str, Any]]:
    """Returns a result for each candidate, and measures those that the cache lacks."""
    path = cache / f"faiss-{faiss.__version__}-{name}.json"
    known = json.loads(path.read_text()) if path.exists() else {}
    count, dim = vectors.sample.shape
    names = candidates(count, dim, has_structure=name != "noise")
    for factory in names:
        if factory not in known:
            full_opq = factory == FULL_OPQ and name in ("scifact", "shifted")
            known[factory] = _measure(factory, vectors, cache, full_opq)
            path.write_text(json.dumps(known, indent=1))
    return [known[factory] for factory in names if known[factory]]


def _measure(factory: str, vectors: VectorSet, cache: Path, full_opq: bool) -> dict[str, Any]:
    """Searches with faiss's own estimator, under each metric that suits, and keeps the best."""
    # Sets that share a sample share the trained index.
    stem = cache / f"{hashlib.sha1(vectors.sample.data).hexdigest()[:8]}-{factory}"
    if not Path(f"{stem}.faiss").exists():
        _train_and_store(factory, vectors.sample, stem, full_opq)
    metrics = {"dot": faiss.METRIC_INNER_PRODUCT, "l2": faiss.METRIC_L2}
    recalls = {}
    for metric in metrics if vectors.metric == "cosine" else [vectors.metric]:
        chain = faiss.read_index(f"{stem}.faiss")
        index, rows, queries = chain, vectors.rows, vectors.queries
        if isinstance(chain, faiss.IndexPreTransform):
            index = faiss.downcast_index(chain.index)
            transform = faiss.downcast_VectorTransform(chain.chain.at(0))
            rows, queries = transform.apply(rows), transform.apply(queries)
            if metric == "dot" and transform.have_bias:
                # A PCA subtracts the mean. Taking it from a query would change the ranking.
                queries -= faiss.vector_to_array(transform.b)
        index.metric_type = metrics[metric]
        if isinstance(index, faiss.IndexRaBitQ):
            index.rabitq.metric_type = metrics[metric]
        index.add(rows)
        if isinstance(index, faiss.IndexPQ | faiss.IndexScalarQuantizer):
            # These score the decoded vectors, which a matrix product does sooner.
            decoded = index.reconstruct_n(0, index.ntotal)
            found = faiss.knn(queries, decoded, NEIGHBOURS, metrics[metric])[1]
        else:
            found = _search_near(index, queries, vectors.near)
        recalls[metric] = vectors.recall(found)
    best = max(recalls, key=lambda metric: recalls[metric])
    return {"name": factory, "bytes": index.code_size, "recall": recalls[best], "metric": best}


def _search_near(index: faiss.Index, queries: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Searches only each query's truly near rows, since full scans would take an hour in all.

    Leaving out rows that are wrong answers can only raise faiss's recall.
    """
    found = []
    for query, rows in zip(queries, near, strict=True):
        is_near = np.packbits(np.bincount(rows, minlength=index.ntotal), bitorder="little")
        only = faiss.IDSelectorBitmap(is_near)
        found.append(index.search(query[None], NEIGHBOURS, params=_parameters(index, only))[1])
    return np.vstack(found)


def _parameters(index: faiss.Index, only: faiss.IDSelector) -> faiss.SearchParameters:
    if isinstance(index, faiss.IndexRaBitQ):
        return faiss.RaBitQSearchParameters(sel=only, qb=8)
    return faiss.SearchParameters(sel=only)


def _train_and_store(factory: str, sample: np.ndarray, stem: Path, full_opq: bool) -> None:
    index = faiss.index_factory(sample.shape[1], factory)
    if factory.startswith("OPQ") and not full_opq:
        opq = faiss.downcast_VectorTransform(index.chain.at(0))
        opq.niter, opq.niter_pq_0 = SHORT_OPQ_ROUNDS, SHORT_OPQ_FIRST_ITERATIONS
    train(index, sample)
    faiss.write_index(index, f"{stem}.faiss")

"""The sets of vectors that the vector benchmarks run on. Models are fetched by name, once."""

import argparse
import dataclasses
import gzip
import json
import re
from collections.abc import Callable
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import numpy as np

NAMES = ("scifact", "e5", "gpt2", "noise", "few", "small_sample", "shifted")
NEIGHBOURS, NEAR_ROWS = 10, 1000
MINILM = "sentence-transformers/all-MiniLM-L6-v2"


@dataclasses.dataclass
class VectorSet:
    """What a codec is fitted to, what it stores, and what is looked for."""

    sample: np.ndarray
    rows: np.ndarray
    queries: np.ndarray
    metric: str

    def __post_init__(self) -> None:
        for name in ("sample", "rows", "queries"):
            vectors = np.asarray(getattr(self, name), np.float32)
            if self.metric == "cosine":
                vectors = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
            setattr(self, name, vectors)
        merits = self.queries @ self.rows.T
        if self.metric == "l2":
            merits -= np.square(self.rows).sum(axis=1) / 2
        count = min(NEAR_ROWS, len(self.rows))
        self.near = np.empty((len(merits), count), int)
        for near, row in zip(self.near, merits, strict=True):
            near[:] = np.argpartition(-row, [NEIGHBOURS, count - 1])[:count]
        self.nearest = self.near[:, :NEIGHBOURS]

    def recall(self, found: np.ndarray) -> float:
        """The share of the true nearest rows that are among those found."""
        return float((self.nearest[:, :, None] == found[:, None]).any(axis=2).mean())


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scifact", type=Path, help="the folder of SciFact's text and vectors")
    parser.add_argument(
        "--cache",
        type=Path,
        default=Path.home() / ".cache" / "keras_lattice" / "vector_benchmarks",
        help="where embeddings and faiss's results are kept between runs",
    )


def load(name: str, scifact: Path, cache: Path) -> VectorSet:
    """Returns the set of that name."""
    rng = np.random.default_rng(0)
    sentences, claims = (np.load(scifact / f"{part}.npy") for part in ("sentences", "claims"))
    if name == "scifact":
        return VectorSet(sentences, sentences, claims, "cosine")
    if name == "few":
        return VectorSet(sentences[:300], sentences[:300], claims, "cosine")
    if name == "small_sample":
        return VectorSet(sentences[:300], sentences[300:3300], claims, "cosine")
    if name == "noise":
        noise = rng.normal(size=(5500, 384))
        return VectorSet(noise[500:], noise[500:], noise[:500], "l2")
    if name == "gpt2":
        return gpt2_tokens(cache, "dot", 20_500)
    if name == "e5":
        vectors = cached(cache / "e5.npy", lambda: _e5_vectors(scifact, rng))
        return VectorSet(vectors[400:], vectors[400:], vectors[:400], "cosine")
    vectors = cached(cache / "manual.npy", lambda: _manual_vectors(rng))
    return VectorSet(sentences, vectors[300:], vectors[:300], "cosine")


def gpt2_tokens(cache: Path, metric: str, count: int | None = None) -> VectorSet:
    """So many random rows of GPT-2's token table, or all. The first 500 are the queries."""
    table = cached(cache / "gpt2.npy", _gpt2_table)
    table = np.random.default_rng(0).permutation(table)[:count]
    return VectorSet(table[500:10_500], table[500:], table[:500], metric)


def read_lines(path: Path) -> list[dict[str, Any]]:
    with gzip.open(path, "rt", encoding="utf-8") as file:
        return [json.loads(line) for line in file]


def cached(path: Path, make: Callable[[], np.ndarray]) -> np.ndarray:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, make())
    return np.load(path)


def _gpt2_table() -> np.ndarray:
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open

    with safe_open(hf_hub_download("openai-community/gpt2", "model.safetensors"), "np") as file:
        return file.get_tensor("wte.weight")


def _e5_vectors(scifact: Path, rng: np.random.Generator) -> np.ndarray:
    """400 claims and then 4,000 short sentences, under a second model."""
    claims = [line["claim"] for line in read_lines(scifact / "claims.jsonl.gz")]
    abstracts = read_lines(scifact / "abstracts.jsonl.gz")
    short = sorted({s for line in abstracts for s in line["sentences"] if 40 <= len(s) <= 100})
    texts = [f"query: {text}" for text in rng.permutation(claims)[:400]]
    texts += [f"passage: {text}" for text in rng.permutation(short)[:4000]]
    return embed("intfloat/e5-small-v2", texts)


def _manual_vectors(rng: np.random.Generator) -> np.ndarray:
    """Sentences of Python's reference manual, under the model that made SciFact's vectors."""
    sentences = re.split(r"(?<=\.) ", " ".join(" ".join(topics.values()).split()))
    short = sorted({sentence for sentence in sentences if 30 <= len(sentence) <= 160})
    return embed(MINILM, rng.permutation(short).tolist())


def embed(model: str, texts: list[str]) -> np.ndarray:
    from sentence_transformers import SentenceTransformer

    return SentenceTransformer(model, device="cpu").encode(texts)

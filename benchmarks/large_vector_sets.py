"""The two large sets that the search and the store are timed on. Each is made once, and kept.

WordNet is "word: definition" for each synset of WordNet 3.0 (Princeton University), and its
queries are WordNet's example sentences. The tokens are a million token vectors of SciFact's
abstracts, and their queries are tokens of its claims. Both come from all-MiniLM-L6-v2.
"""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
from vector_sets import MINILM, VectorSet, cached, embed, read_lines

NAMES = ("wordnet", "tokens")
# Where Debian's wordnet-base puts its files.
WORDNET = Path("/usr/share/wordnet")
REPORTED_QUERIES, TUNING_QUERIES = 500, 1000
TOKEN_ROWS, TOKEN_SENTENCES = 1_000_000, 32_000


def load(name: str, scifact: Path, cache: Path, *, tuning: bool = False) -> VectorSet:
    """Returns the set, with the queries that figures are reported on or with those for tuning."""
    make: Callable[[bool], np.ndarray] = {
        "wordnet": _wordnet_vectors,
        "tokens": lambda queries: _token_vectors(scifact, queries),
    }[name]
    rows = cached(cache / f"{name}.npy", lambda: make(False))
    queries = cached(cache / f"{name}_queries.npy", lambda: make(True))
    queries = queries[REPORTED_QUERIES:] if tuning else queries[:REPORTED_QUERIES]
    return VectorSet(rows, rows, queries, "cosine")


def _wordnet_vectors(queries: bool) -> np.ndarray:
    definitions, examples = [], []
    for part in ("noun", "verb", "adj", "adv"):
        for line in (WORDNET / f"data.{part}").read_text("latin-1").splitlines():
            if line[:1].isdigit():  # The licence's lines are indented.
                fields, gloss = line.split(" | ", 1)
                word = re.sub(r"\(\w+\)$", "", fields.split()[4]).replace("_", " ")
                definition = gloss.split('"')[0].strip(" ;:")
                definitions.append(f"{word}: {definition}")
                examples += [text for text in re.findall(r'"([^"]*)"', gloss) if len(text) >= 30]
    texts = np.random.default_rng(0).permutation(sorted(set(examples)) if queries else definitions)
    wanted = texts[: REPORTED_QUERIES + TUNING_QUERIES] if queries else texts
    return embed(MINILM, wanted.tolist()).astype(np.float16)


def _token_vectors(scifact: Path, queries: bool) -> np.ndarray:
    from sentence_transformers import SentenceTransformer

    if queries:
        texts = [line["claim"] for line in read_lines(scifact / "claims.jsonl.gz")]
    else:
        abstracts = read_lines(scifact / "abstracts.jsonl.gz")
        texts = [text for line in abstracts for text in line["sentences"]][:TOKEN_SENTENCES]
    each_text = SentenceTransformer(MINILM, device="cpu").encode(
        texts, output_value="token_embeddings"
    )
    # The first and the last token of a text are markers.
    tokens = np.concatenate([np.asarray(vectors[1:-1], np.float16) for vectors in each_text])
    count = REPORTED_QUERIES + TUNING_QUERIES if queries else TOKEN_ROWS
    return tokens[np.random.default_rng(0).permutation(len(tokens))[:count]]

"""Searches real text: a pretrained sentence model, 48 bytes a sentence, and a .klv index.

    pip install '.[vector_examples]'
    python examples/vector_search.py "How do I clean up after an error?"

The text is Python's reference manual, which comes with Python. Pass --text for a file of your own.
"""

import argparse
import re
from pathlib import Path
from pydoc_data.topics import topics

import numpy as np
from sentence_transformers import SentenceTransformer

import keras_lattice_runtime as rt

QUESTIONS = [
    "How do I clean up after an error?",
    "What happens if I divide by zero?",
    "Can a function take any number of arguments?",
]


def split_sentences(text: str) -> list[str]:
    """Returns the distinct sentences of a readable length, in their order."""
    sentences = re.split(r"(?<=[.?!]) ", " ".join(text.split()))
    return list(dict.fromkeys(sentence for sentence in sentences if 30 <= len(sentence) <= 200))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("questions", nargs="*", default=QUESTIONS)
    parser.add_argument("--text", type=Path, help="a UTF-8 file to search")
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--bytes", type=int, default=48, help="for each sentence (48)")
    parser.add_argument("--out", type=Path, default=Path("sentences.klv"))
    parser.add_argument("--overwrite", action="store_true", help="replace the index")
    args = parser.parse_args()
    if args.out.exists() and not args.overwrite:
        parser.error(f"{args.out} exists. Pass --overwrite to replace it.")

    # 1. A pretrained model turns each sentence into a vector.
    text = args.text.read_text("utf-8") if args.text else " ".join(topics.values())
    sentences = split_sentences(text)
    model = SentenceTransformer(args.model)
    vectors = model.encode(sentences, normalize_embeddings=True)

    # 2. Fit a codec to the vectors, and store their codes.
    codec = rt.VectorCodec.fit(vectors, bytes_per_vector=args.bytes, metric="cosine")
    rt.VectorIndex.create(args.out, codec, overwrite=args.overwrite).add(vectors)
    print(f"{len(sentences):,} sentences take {args.bytes} bytes each, not {vectors[0].nbytes:,}.")

    # 3. Search the file. From here on, the sentences' own vectors are not needed.
    queries = model.encode(args.questions, normalize_embeddings=True)
    scores, rows = rt.VectorIndex.open(args.out).search(queries, k=min(10, len(sentences)))
    for question, its_scores, its_rows in zip(args.questions, scores, rows, strict=True):
        print(f"\n{question}")
        for score, row in zip(its_scores[:3], its_rows, strict=False):
            print(f"  {score:.2f}  {sentences[row]}")

    # 4. See what the compression cost.
    exact = np.argsort(-queries @ vectors.T)[:, :10]
    share = np.mean([np.isin(true, found) for true, found in zip(exact, rows, strict=True)])
    print(f"\nThe search found {share:.0%} of the 10 best that the uncompressed vectors give.")


if __name__ == "__main__":
    main()

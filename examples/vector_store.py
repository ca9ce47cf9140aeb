"""Keeps notes in a vector store: adds them, searches with a filter, edits one and deletes one.

    pip install '.[vector_examples]'
    python examples/vector_store.py "How do I clean up after an error?"

The notes are the paragraphs of Python's reference manual, which comes with Python.
"""

import argparse
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

from sentence_transformers import SentenceTransformer

import keras_lattice_runtime as rt


def read_notes() -> dict[str, dict[str, Any]]:
    """Returns each note's metadata under its id."""
    notes = {}
    for topic, page in topics.items():
        for number, paragraph in enumerate(page.split("\n\n")):
            if len(words := paragraph.split()) >= 8:
                text = " ".join(words)
                notes[f"{topic}/{number}"] = {"topic": topic, "words": len(words), "text": text}
    return notes


def show(title: str, hits: list[Any]) -> None:
    print(f"\n{title}")
    for hit in hits:
        print(f"  {hit.score:.2f}  {hit.id}: {hit.metadata['text'][:70]}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("question", nargs="?", default="How do I clean up after an error?")
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--out", type=Path, default=Path("manual.db"))
    args = parser.parse_args()
    if args.out.exists():
        parser.error(f"{args.out} exists. Name a new file with --out.")
    model = SentenceTransformer(args.model)
    notes, query = read_notes(), model.encode([args.question])[0]

    with rt.VectorStore(args.out) as store:
        # 1. Add the notes. The store starts empty, and needs no training.
        store.upsert(
            notes.keys(), model.encode([n["text"] for n in notes.values()]), notes.values()
        )
        show(f"The best of {len(store):,} notes:", store.search(query, k=3))

        # 2. Search only the notes whose metadata matches.
        where = {"topic": {"$in": ["try", "with"]}, "words": {"$lte": 40}}
        show("Short notes on try and with:", store.search(query, k=3, where=where))

        # 3. Edit the best note, by writing its id again.
        (best,) = store.search(query, k=1)
        text = f"{args.question} {best.metadata['text']}"
        edited = {**best.metadata, "text": text, "words": len(text.split())}
        store.upsert(best.id, model.encode([text]), edited)
        show("After putting the question into the best note:", store.search(query, k=3))

        # 4. Delete it.
        store.delete(best.id)

    # 5. Every change is in the file, for this process or any other.
    with rt.VectorStore(args.out) as store:
        show(f"After deleting it, {len(store):,} are left:", store.search(query, k=3))


if __name__ == "__main__":
    main()

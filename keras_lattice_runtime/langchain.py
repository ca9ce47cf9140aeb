"""A LangChain vector store on `VectorStore`. It needs the `langchain` extra."""

import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime import _files as files
from keras_lattice_runtime import _installing as installing
from keras_lattice_runtime.vectors._store import VectorStore

try:
    from langchain_core import vectorstores
    from langchain_core.documents import Document
    from langchain_core.embeddings import Embeddings
    from langchain_core.vectorstores.utils import maximal_marginal_relevance
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"LatticeVectorStore needs LangChain. {installing.advice('langchain')}",
        name=error.name,
    ) from error

__all__ = ["LatticeVectorStore"]


class LatticeVectorStore(vectorstores.VectorStore):
    """LangChain's documents in one SQLite file, through a `VectorStore`.

    Every search takes `filter`, which is the `where` of `VectorStore.search`, and its `probes` and
    `min_score`. A relevance score is the cosine or the dot product, clipped to lie from 0 to 1, or
    `1 / (1 + score)` under `"l2"`.

    Args:
        embedding: The model that turns texts into vectors.
        path: The store's file, which is created if it does not exist.
        text_key: The key of a row's metadata that holds the document's text.
        **settings: `bytes_per_vector`, `metric` and `originals`, as for `VectorStore`.

    Attributes:
        store: The `VectorStore`, which has `refit` and `close`.
    """

    def __init__(
        self,
        embedding: Embeddings,
        path: files.PathLike,
        *,
        text_key: str = "page_content",
        **settings: Any,
    ) -> None:
        if not hasattr(embedding, "embed_documents"):
            raise checks.invalid("embedding", "one of LangChain's `Embeddings`", embedding)
        self._embedding, self._text_key = embedding, text_key
        self.store = VectorStore(path, **settings)

    @property
    def embeddings(self) -> Embeddings:
        return self._embedding

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> Self:
        made = cls(embedding, **kwargs)
        made.add_texts(texts, metadatas, ids=ids)
        return made

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Sequence[str | None] | None = None,
        # LangChain's indexing passes `batch_size`, but one call is always one transaction.
        **kwargs: Any,
    ) -> list[str]:
        if isinstance(texts, str):
            raise checks.invalid("texts", "a list of strings, and not one string", texts[:40])
        texts = list(texts)
        for name, values in (("metadatas", metadatas), ("ids", ids)):
            if values is not None and (isinstance(values, str) or len(values) != len(texts)):
                raise ValueError(
                    f"`{name}` must be a list with an item for each text. Received: "
                    f"{type(values).__name__} of length {len(values)} for {len(texts)} texts"
                )
        rows = []
        for text, metadata in zip(texts, metadatas or [{}] * len(texts), strict=True):
            if metadata and metadata.get(self._text_key, text) != text:
                raise ValueError(
                    f"`metadatas` must not use the key {self._text_key!r}, which holds the text. "
                    "Choose another `text_key` for the store."
                )
            rows.append({**(metadata or {}), self._text_key: text})
        given = [None] * len(texts) if ids is None else ids
        names = [str(uuid.uuid4() if id is None else id) for id in given]
        if texts:
            self.store.upsert(names, self._embedding.embed_documents(texts), rows)
        return names

    def delete(self, ids: list[str] | None = None, **kwargs: Any) -> bool:
        """Deletes the documents with these `ids`, or else those that match a `filter`."""
        where = kwargs.pop("filter", None)
        if kwargs or (ids is None) == (not where):
            raise ValueError(
                "`delete` takes either `ids` or a `filter` that is not empty. Received: "
                f"ids={ids!r}, filter={where!r}" + "".join(f", {name}" for name in kwargs)
            )
        self.store.delete(self.store.ids(where) if ids is None else _distinct(ids))
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        return [self._document(row) for row in self.store.get(_distinct(ids)) if row is not None]

    def similarity_search(self, query: str, k: int = 4, **kwargs: Any) -> list[Document]:
        return self.similarity_search_by_vector(self._embedding.embed_query(query), k, **kwargs)

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **kwargs: Any
    ) -> list[Document]:
        return [self._document(hit) for hit in self._search(embedding, k, **kwargs)]

    def similarity_search_with_score(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        hits = self._search(self._embedding.embed_query(query), k, **kwargs)
        return [(self._document(hit), hit.score) for hit in hits]

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        vector = self._embedding.embed_query(query)
        return self.max_marginal_relevance_search_by_vector(
            vector, k, fetch_k, lambda_mult, **kwargs
        )

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        **kwargs: Any,
    ) -> list[Document]:
        hits = self._search(embedding, max(fetch_k, k), **kwargs)
        # Another writer may have deleted or changed a row since the search.
        records = zip(hits, self.store.get([hit.id for hit in hits]), strict=True)
        rows = [row for hit, row in records if row is not None and row.metadata == hit.metadata]
        vectors = [row.vector for row in rows]
        chosen = maximal_marginal_relevance(np.array(embedding), vectors, lambda_mult, k)
        return [self._document(rows[place]) for place in chosen]

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        if self.store.metric == "l2":
            return lambda distance: 1 / (1 + max(distance, 0.0))
        return lambda score: min(max(score, 0.0), 1.0)

    def _search(
        self,
        vector: list[float],
        k: int,
        filter: Mapping[str, Any] | None = None,
        probes: int | None = None,
        min_score: float | None = None,
    ) -> list[Any]:
        return self.store.search([vector], k, filter, probes, min_score)[0]

    def _document(self, row: Any) -> Document:
        metadata = dict(row.metadata)
        text = metadata.pop(self._text_key, "")
        return Document(id=str(row.id), page_content=str(text), metadata=metadata)


def _distinct(ids: Iterable[str]) -> list[str]:
    """Returns the ids once each, and as strings, which is how they were stored."""
    return [ids] if isinstance(ids, str) else list(dict.fromkeys(map(str, ids)))

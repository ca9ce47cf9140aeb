import pytest

pytest.importorskip("langchain_tests")

from langchain_core.documents import Document
from langchain_core.embeddings import DeterministicFakeEmbedding, Embeddings
from langchain_core.indexing import InMemoryRecordManager, index
from langchain_tests import integration_tests

from keras_lattice_runtime.langchain import LatticeVectorStore
from tests.runtime.vectors.store.helpers import X, ids_of

PLACES = {"east": [1, 0], "nearly east": [0.96, 0.28], "north-east": [0.6, 0.8], "west": [-1, 0]}


class Compass(Embeddings):
    def embed_documents(self, texts):
        return [PLACES[text] for text in texts]

    def embed_query(self, text):
        return PLACES[text]


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.mark.anyio
class TestLangChainsOwn(integration_tests.VectorStoreIntegrationTests):
    @pytest.fixture(params=["whole", "coded"])
    def vectorstore(self, request, path, early_fit):
        is_coded = request.param == "coded"
        embedding = DeterministicFakeEmbedding(size=16) if is_coded else self.get_embeddings()
        documents = LatticeVectorStore(embedding, path=path)
        with documents.store as store:
            if is_coded:
                store.upsert(range(100), X[:100])
                store.delete(range(100))
            yield documents


@pytest.fixture
def compass(request, path):
    metadata = [{"n": n} for n in range(4)]
    settings = {"ids": list("abcd"), "path": path, "metric": getattr(request, "param", None)}
    documents = LatticeVectorStore.from_texts(list(PLACES), Compass(), metadata, **settings)
    with documents.store:
        yield documents


@pytest.mark.parametrize(
    ("compass", "scores", "relevances"),
    [
        ("cosine", [1, 0.96, 0.6, -1], [1, 0.96, 0.6, 0]),
        ("dot", [1, 0.96, 0.6, -1], [1, 0.96, 0.6, 0]),
        ("l2", [0, 0.08, 0.8, 4], [1, 1 / 1.08, 1 / 1.8, 1 / 5]),
    ],
    indirect=["compass"],
)
def test_relevance_falls_from_1_to_0(compass, scores, relevances):
    assert [s for _, s in compass.similarity_search_with_score("east")] == pytest.approx(scores)
    found = compass.similarity_search_with_relevance_scores("east")
    assert [relevance for _, relevance in found] == pytest.approx(relevances)


@pytest.mark.parametrize(
    ("kind", "options", "expected"),
    [
        ("similarity", {"k": 2}, "bc"),
        ("similarity_score_threshold", {"score_threshold": 0.9}, "b"),
        ("mmr", {"k": 2, "lambda_mult": 0.1}, "bd"),
    ],
)
def test_each_kind_of_retriever_takes_a_filter(compass, kind, options, expected):
    options = {"filter": {"n": {"$gte": 1}}, **options}
    retriever = compass.as_retriever(search_type=kind, search_kwargs=options)
    assert ids_of(retriever.invoke("east")) == list(expected)


def test_deleting_needs_ids_or_a_filter(compass):
    for arguments in ({}, {"filter": {}}, {"ids": ["a"], "filter": {"n": 1}}, {"where": {"n": 1}}):
        with pytest.raises(ValueError, match="either `ids` or a `filter`"):
            compass.delete(**arguments)
    compass.delete(filter={"n": {"$lt": 2}})
    compass.delete(["c", "c"])
    compass.delete([])
    assert compass.get_by_ids(list("abcd")) == [Document("west", id="d", metadata={"n": 3})]


def test_mistakes_are_refused_and_not_ignored(compass):
    with pytest.raises(TypeError, match="where"):
        compass.similarity_search("east", where={"n": 1})
    with pytest.raises(ValueError, match="`ids` must be a list with an item for each text"):
        compass.add_texts(["east", "west"], ids=["e"])
    with pytest.raises(ValueError, match="another `text_key`"):
        compass.add_texts(["east"], [{"page_content": "other"}])
    with pytest.raises(ValueError, match="not one string"):
        compass.add_texts("east")
    assert len(compass.store) == 4


def test_langchains_indexing_keeps_a_store_up_to_date(compass):
    compass.delete(list("abcd"))
    records = InMemoryRecordManager("notes")
    for texts in (["east", "west"], ["west", "north-east"]):
        index(map(Document, texts), records, compass, cleanup="full", key_encoder="sha256")
    assert [d.page_content for d in compass.similarity_search("east")] == ["north-east", "west"]

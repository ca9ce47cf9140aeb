"""The documentation's pages, and the code in them."""

import re
import shlex

from tests.common import ROOT

DOCS = ROOT / "docs"
README = ROOT / "README.md"
PAGES = [README, *sorted(DOCS.rglob("*.md"))]


def blocks(page, language):
    """The fenced blocks of one kind. `python torch` and `python jax` name their back end."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def commands(text, program):
    lines = (shlex.split(line, comments=True) for line in text.replace("\\\n", " ").splitlines())
    return [words[words.index(program) + 1 :] for words in lines if program in words]


def run_page(page, language="python"):
    exec(compile("\n".join(blocks(page, language)), str(page), "exec"), {"__name__": "page"})


def page_name(page):
    return str(page.relative_to(ROOT))

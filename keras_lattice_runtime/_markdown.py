"""Markdown, for the tables that commands and benchmarks print."""

import re
from collections.abc import Iterable, Sequence


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Returns a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def as_text(name: str) -> str:
    """Escapes a name, so that Markdown shows it as it is, on one line."""
    markup = r"[\\`*\[\]<>&|#~$]|(?<![^\W_])_|_(?![^\W_])"
    return re.sub(markup, r"\\\g<0>", " ".join(name.split()))

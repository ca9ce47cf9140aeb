"""The `--where` of a search, as the filter that a store takes."""

import argparse
import json
import re
from typing import Any

_OPERATORS = {
    ">=": "$gte",
    "<=": "$lte",
    "!=": "$nin",
    "==": "$in",
    "=": "$in",
    ">": "$gt",
    "<": "$lt",
}
_CONDITION = re.compile(rf"\s*([^=!<>]*[^=!<>\s])\s*({'|'.join(_OPERATORS)})\s*(.*)", re.DOTALL)
_LITERAL = re.compile(r"-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?|true|false|null")


def parse(text: str) -> dict[str, Any]:
    """Reads a condition such as `user=ann` or `year>=2024`, or a whole filter in JSON."""
    if text.lstrip().startswith("{"):
        try:
            return dict(json.loads(text))
        except (ValueError, RecursionError) as error:
            raise argparse.ArgumentTypeError(f"is not JSON: {error}") from None
    if not (found := _CONDITION.fullmatch(text)):
        raise argparse.ArgumentTypeError("must be such as user=ann or 'year>=2024', or JSON")
    field, operator, value = found[1], _OPERATORS[found[2]], found[3]
    # A shell cannot tell 2024 from "2024", so equality holds for either. 007 is only text.
    meanings = [value, json.loads(value)] if _LITERAL.fullmatch(value) else [value]
    return {field: {operator: meanings if operator in ("$in", "$nin") else meanings[-1]}}


def compared_with_numbers(where: Any) -> list[str]:
    """Names the fields that a filter compares with a number, and with no text."""
    if isinstance(where, list):
        return [field for part in where for field in compared_with_numbers(part)]
    found = []
    for field, test in where.items():
        if field.startswith("$"):
            found += compared_with_numbers(test)
        elif any(
            type(v) in (int, float) for v in (test.values() if isinstance(test, dict) else [test])
        ):
            found.append(field)
    return found

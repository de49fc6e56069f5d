"""From a caller's arguments to the fields of a request."""

import json
from collections.abc import Mapping
from typing import Any, overload

Bytes = bytes | str | Mapping[str, Any] | list[Any]
"""A `bytes` field: the bytes, text in UTF-8, or a document to write as JSON."""


@overload
def to_bytes(name: str, value: Bytes) -> bytes: ...
@overload
def to_bytes(name: str, value: None) -> None: ...
def to_bytes(name: str, value: object) -> bytes | None:
    match value:
        case None | bytes():
            return value
        case str():
            return value.encode()
        case Mapping() | list():
            document = dict(value) if isinstance(value, Mapping) else value
            text = json.dumps(document, separators=(",", ":"), ensure_ascii=False, allow_nan=False)
            return text.encode()
        case _:
            raise TypeError(f"{name} must be bytes, a str, or a dict or list to write as JSON")


def at_most_one(**arguments: object) -> None:
    if sum(value is not None for value in arguments.values()) > 1:
        raise TypeError(f"give only one of {' and '.join(arguments)}")

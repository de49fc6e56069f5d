"""The two ways to wait for native code, which runs on its own threads."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from kcs._errors import translated

T = TypeVar("T")


def block(start: Callable[[Future[T]], None], request_id: str | None = None) -> T:
    future: Future[T] = Future()
    with translated(request_id):
        start(future)
        return future.result()


async def suspend(start: Callable[[Future[T]], None], request_id: str | None = None) -> T:
    future: Future[T] = Future()
    with translated(request_id):
        start(future)
        return await asyncio.wrap_future(future)

"""Loggers whose warnings reach a run's summary, however quiet the user has made logging."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_collections: dict[object, list[str]] = {}


class Logger(logging.LoggerAdapter):
    def __init__(self, name: str) -> None:
        super().__init__(logging.getLogger(name))

    def warning(self, msg: object, *args: object, **kwargs: Any) -> None:
        text = str(msg) % args if args else str(msg)
        for messages in list(_collections.values()):
            if text not in messages:
                messages.append(text)
        super().warning(msg, *args, stacklevel=2, **kwargs)


@contextmanager
def collecting(messages: list[str]) -> Iterator[None]:
    """Keep the warnings, for the summary and the report."""
    key = object()
    _collections[key] = messages
    try:
        yield
    finally:
        del _collections[key]

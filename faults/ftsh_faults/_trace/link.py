"""The supervisor's line to the testbed."""

from typing import Any

from ftsh_faults._shims.client import Client

_MOST_UNSENT = 256


class Link:
    """News is sent in batches, so that a call that needs no decision costs the testbed's thread no turn."""

    def __init__(self, private: str) -> None:
        self._client: Client | None = Client(private)
        self._news: list[tuple[str, dict[str, object]]] = []

    @property
    def is_open(self) -> bool:
        return self._client is not None

    def tell(self, request: str, **fields: object) -> None:
        self._news.append((request, fields))
        if len(self._news) >= _MOST_UNSENT:
            self.flush()

    def ask(self, request: str, **fields: object) -> Any:
        """Raises EOFError if the testbed has died. Once the link is closed, nothing has an answer."""
        self.flush()
        return self._client.ask(request, **fields) if self._client else {}

    def flush(self) -> None:
        if self._news and self._client:
            self._client.tell("news", items=self._news)
        self._news = []

    def close(self) -> None:
        self.flush()
        if self._client:
            self._client.close()
            self._client = None

"""A zarr store at a URL, which repeats each request that fails for a passing reason."""

import asyncio
from typing import Any

from zarr.storage import FsspecStore

from ... import remote
from ...files import is_url


class _Retrying(FsspecStore):
    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        pauses = iter(remote.PAUSES)
        while True:
            try:
                return await super().get(key, prototype, byte_range)
            except Exception as error:  # each file system has its own
                await asyncio.sleep(remote.pause_after(error, f"{self.path}/{key}", pauses))


def readable_store(location: str) -> Any:
    return _Retrying.from_url(location, read_only=True) if is_url(location) else location

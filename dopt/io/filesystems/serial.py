"""Lets zarr read through a file system that serves one call at a time, as FTP does."""

import asyncio
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from fsspec.asyn import AsyncFileSystem

from dopt.io.filesystems import urls


class SerialFileSystem(AsyncFileSystem):
    """All calls go through one thread. fsspec keeps a connection for each thread, so no other call can disturb it."""

    cachable = False

    def __init__(self, url: str, options: Mapping[str, Any]) -> None:
        super().__init__(asynchronous=True)
        self._thread = ThreadPoolExecutor(1)
        self._system, self.root = self._thread.submit(urls.resolve, url, options).result()
        self._thread.submit(self._system.invalidate_cache).result()

    async def _call(self, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        return await asyncio.wrap_future(self._thread.submit(function, *arguments, **keywords))

    async def _cat_file(self, path: str, start: int | None = None, end: int | None = None, **_: Any) -> bytes:
        return await self._call(self._read, path, start, end)

    def _read(self, path: str, start: int | None, end: int | None) -> bytes:
        if start and start < 0:  # FTP cannot count from the end
            start = max(self._system.size(path) + start, 0)
        try:
            return self._system.cat_file(path, start=start, end=end)
        except (FileNotFoundError, KeyError) as error:  # the second from a zip, with fsspec before 2026.9
            if self._system.isfile(path):  # FTP calls any refusal an absent file, which zarr would read as zeros
                raise OSError(f"the server refused {path}: {error.__cause__ or error}") from error
            raise FileNotFoundError(path) from error

    async def _info(self, path: str, **_: Any) -> Any:
        return await self._call(self._system.info, path)

    async def _ls(self, path: str, detail: bool = True, **_: Any) -> Any:
        return await self._call(self._system.ls, path, detail=detail)

    async def _find(self, path: str, *arguments: Any, **keywords: Any) -> Any:
        return await self._call(self._system.find, path, *arguments, **keywords)

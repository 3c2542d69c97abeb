"""Reading local files and fsspec URLs, and writing files atomically."""

import gzip
import io
import os
import weakref
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any
from uuid import uuid4

import numpy as np

from .errors import RunError, SisnetError, install_advice, require


def is_url(location: str) -> bool:
    return "://" in location


def locate(location: str | os.PathLike[str]) -> str:
    """A URL, or an absolute path: workers have other working directories."""
    text = os.fspath(location).removeprefix("file://")
    return text.rstrip("/") if is_url(text) else os.path.abspath(os.path.expanduser(text))


def filesystem(location: str) -> tuple[Any, str]:
    from fsspec.core import url_to_fs

    try:
        return url_to_fs(location)
    except (ImportError, ValueError) as error:
        advice = install_advice("s3") if location.startswith("s3") else str(error)
        raise SisnetError(f"{location}: no reader for this kind of URL. {advice}") from None


def exists(location: str) -> bool:
    if not is_url(location):
        return os.path.exists(location)
    fs, path = filesystem(location)
    try:
        fs.invalidate_cache()
        fs.info(path)
    except FileNotFoundError:
        return False
    except Exception as error:  # each file system has its own
        raise RunError(
            f"{location}: cannot be reached ({error}). Check the URL and your credentials."
        ) from None
    return True


def size_of(location: str) -> int:
    if not is_url(location):
        return os.path.getsize(location)
    fs, path = filesystem(location)
    return int(fs.size(path))


_spare_buffers: deque[np.ndarray] = deque(maxlen=4)


def _buffer(offset: int, length: int) -> np.ndarray:
    """Memory for a chunk, taken back for the next one once the last view of it has gone.

    Dask workers hand freed memory straight to the system, and faulting a chunk's pages in again
    costs more than reading it. The buffer lies in its page as the bytes do in the file's: on AMD
    processors the kernel's copy is otherwise five times slower.
    """
    if not 1 << 20 <= length <= 1 << 24:
        return np.empty(length, np.uint8)
    try:
        memory = _spare_buffers.pop()
    except IndexError:
        memory = np.empty((1 << 24) + 4096, np.uint8)
    skip = (offset - memory.ctypes.data) % 4096
    buffer = np.frombuffer(memory.data, np.uint8, length, skip)  # the base of all its views
    weakref.finalize(buffer, _spare_buffers.append, memory)
    return buffer


def read_range(location: str, offset: int, length: int) -> np.ndarray:
    """Up to `length` bytes."""
    if is_url(location):
        fs, path = filesystem(location)
        return np.frombuffer(fs.cat_file(path, start=offset, end=offset + length), np.uint8)
    buffer = _buffer(offset, length)
    with open(location, "rb") as file:
        file.seek(offset)
        return buffer[: file.readinto(buffer.data)]


def write_bytes(location: str, data: Any) -> None:
    fs, path = filesystem(location)
    if not is_url(location):
        fs.makedirs(os.path.dirname(path), exist_ok=True)
    fs.pipe_file(path, bytes(data) if is_url(location) else data)


@contextmanager
def open_binary(location: str) -> Iterator[IO[bytes]]:
    """Read a file, decompressing gzip and Zstandard."""
    if not exists(location):
        raise SisnetError(f"{location}: no such file. Check the path.")
    if os.path.isdir(location):
        raise SisnetError(f"{location}: this is a folder, where a file is needed.")
    with (
        filesystem(location)[0].open(location) if is_url(location) else open(location, "rb") as file
    ):
        magic = file.peek(4)[:4] if not is_url(location) else read_range(location, 0, 4).tobytes()
        damage: tuple[type[Exception], ...] = (EOFError, gzip.BadGzipFile, zlib.error)
        stream: Any = file
        if magic[:2] == b"\x1f\x8b":
            stream = gzip.GzipFile(fileobj=file)
        elif magic == b"\x28\xb5\x2f\xfd":
            zstandard = require("zstandard", "pgen", f"{location}: reading Zstandard")
            stream, damage = io.BufferedReader(zstandard.open(file)), (zstandard.ZstdError,)
        try:
            yield stream
        except damage as error:
            raise SisnetError(
                f"{location}: the compressed data is cut short or damaged ({error}). Copy the file "
                "again."
            ) from None


def signature(*locations: str) -> str:
    """Changes when a file, or any file in a folder, is rewritten."""
    from xxhash import xxh3_64

    digest = xxh3_64()
    for location in locations:
        fs, path = filesystem(location)
        for name, info in sorted(fs.find(path, detail=True).items()):
            if info.get("islink"):
                info = fs.info(os.path.realpath(name))
            digest.update(repr([name, *(info.get(k) for k in ("size", "mtime", "ETag"))]).encode())
    return digest.hexdigest()


@contextmanager
def atomic(path: Path, durable: bool = True) -> Iterator[Path]:
    """Yield a name to write to. It replaces `path` only if the block finishes."""
    temporary = path.with_name(f".{uuid4().hex[:8]}.{path.name}"[:200])
    try:
        yield temporary
        if durable:
            with open(temporary, "rb+") as file:
                os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise write_failure(path, error) from None
    finally:
        temporary.unlink(missing_ok=True)


def write_failure(path: object, error: OSError) -> RunError:
    return RunError(
        f"{path}: cannot be written ({error.strerror or error}). Free some space or choose another "
        "place, and run the command again."
    )


def refuse_existing(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise SisnetError(f"{path} is a folder. Name a file to write.")
    if path.exists() and not overwrite:
        raise SisnetError(f"{path} exists already. Choose another name, or give --overwrite.")
    path.parent.mkdir(parents=True, exist_ok=True)

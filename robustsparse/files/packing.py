"""Undoing a file's compression, after finding that its content will fit in memory."""

from __future__ import annotations

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import DataError, listing
from ..memory import check_expansion

ZIP = b"PK\x03\x04"
_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_PIECE = 1 << 24  # bytes
_COPIES = 4.0  # of a file's content; no reader needs fewer


def declared_size(archive: zipfile.ZipFile) -> int:
    """Return the size of the members. ``zipfile`` reads no further than an archive declares."""
    return sum(member.file_size for member in archive.infolist())


def unpack(file: Path, max_bytes: float) -> bytes:
    """Return a file's content. A workbook, which is a zip archive too, is left as it is."""
    if not file.is_file():  # a pipe can be read only once, so it is kept in a file first
        from tempfile import TemporaryDirectory

        with TemporaryDirectory() as folder:
            (kept := Path(folder, "content")).write_bytes(file.read_bytes())
            return unpack(kept, max_bytes)
    with file.open("rb") as stream:
        start = stream.read(8)
    for magic, opener in _OPENERS.items():
        if start.startswith(magic):
            return _decompress(file, opener, max_bytes)
    if start.startswith(ZIP):
        with zipfile.ZipFile(file) as archive:
            names = [x for x in archive.namelist() if x[-1] != "/" and not x.startswith("__MACOSX")]
            if not {"[Content_Types].xml", "mimetype"} & set(names):
                if len(names) != 1:
                    raise DataError(
                        f"it holds {len(names)} files ({listing(names)}); unpack the one to read"
                    )
                check_expansion(declared_size(archive), max_bytes, _COPIES)
                return read_member(archive, names[0])
    check_expansion(file.stat().st_size, float("inf"), _COPIES)
    return file.read_bytes()


def read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    """Read in pieces: all at once, a member that lies about its size would be expanded whole."""
    with archive.open(name) as stream:
        return b"".join(iter(lambda: stream.read(_PIECE), b""))


def _decompress(file: Path, opener: Callable[[Path], Any], max_bytes: float) -> bytes:
    """These formats do not state their size, so a large one is first measured and not kept."""
    with opener(file) as stream:
        first = stream.read(_PIECE)
        size, piece = 0, first
        while piece:
            check_expansion(size := size + len(piece), max_bytes, _COPIES)
            piece = stream.read(_PIECE)
    if size == len(first):
        return bytes(first)
    with opener(file) as stream:
        return bytes(stream.read(size))

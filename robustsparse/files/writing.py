"""Writing a file so that a crash leaves the old one or the new one, never a part."""

from __future__ import annotations

import os
import uuid
from pathlib import Path

from ..errors import DataError


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace the file at ``path``, or the one that it links to."""
    target = Path(path).expanduser().resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        if target.exists() and not target.is_file():  # such as a pipe, which must not be replaced
            target.write_bytes(content)
            return
        append(draft, content)
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        if draft.exists():
            draft.unlink()


def append(path: Path, content: bytes) -> None:
    """Add to a file, and wait until that is on disk."""
    with path.open("ab") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())

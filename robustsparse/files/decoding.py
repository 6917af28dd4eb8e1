"""From a file's bytes to text."""

from __future__ import annotations

import codecs
import re
import unicodedata

from ..errors import DataError, DataWarning, OptionError, warn

_MARKS = {
    **dict.fromkeys([codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE], "utf-32"),
    **dict.fromkeys([codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE], "utf-16"),
}


def decode(content: bytes, encoding: str | None, name: str) -> str:
    """Return the text, with one kind of line end. A legacy code page is guessed, with a warning."""
    try:
        text = content.decode(encoding or _encoding(content, name))
    except LookupError:
        raise OptionError(f"encoding={encoding!r} is unknown; try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        raise DataError(f"{error}; give its encoding=") from error
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n")
    text = text.replace("\r", "\n").rstrip("\x1a\0")
    if control := re.search(r"[\x00-\x08]", text):  # pandas would end a cell at a zero byte
        line = text.count("\n", 0, control.start()) + 1
        raise DataError(
            f"line {line} holds the byte {ord(control[0])}, so it is not text, is damaged, or "
            "needs another encoding="
        )
    return unicodedata.normalize("NFC", text)


def _encoding(content: bytes, name: str) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[:4096:2].count(0), content[1:4096:2].count(0)
    if max(even, odd) > len(content[:4096]) / 8 > min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeError:
        return _code_page(content, name)
    return "utf-8"


def _code_page(content: bytes, name: str) -> str:
    """Numbers say nothing of a code page, so only the cells with other letters are shown to it."""
    from charset_normalizer import from_bytes

    cells = (cell for cell in re.split(rb'[,;\t\n\r"]', content[: 1 << 22]) if not cell.isascii())
    words = b" ".join(list(dict.fromkeys(cells))[:500]) or content
    found = from_bytes(words, cp_exclusion=["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"])
    guess = found.best()
    # Accents among plain letters fit many code pages. Western Windows is by far the commonest.
    scattered = not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", words)
    encoding = "cp1252" if scattered else guess.encoding if guess else "latin-1"
    example = words.decode(encoding, "replace")[:40]
    warn(
        f"{name} is not UTF-8 and was read as {encoding}, which gives {example!r}. If that is "
        "wrong, give its encoding=.",
        DataWarning,
    )
    return encoding

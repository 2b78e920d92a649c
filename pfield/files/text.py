"""Read a file or standard input within a size limit, and decode it as text."""

import codecs
import logging
import re
import sys
from pathlib import Path

from pfield.errors import PfieldError

# Byte order marks. UTF-32 is tested first, because its mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_CHUNK_BYTES = 2**20
# Bytes that suggest an encoding other than Western European (cp1252): three non-ASCII bytes in a
# row, since accented letters come one or two at a time, or a byte that cp1252 does not define.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]")


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a file, or of standard input for "-". It may have up to `limit` bytes."""
    too_large = PfieldError(f"{path}: the file is larger than the limit of {limit // 10**6} MB.")
    try:
        if str(path) != "-" and path.stat().st_size > limit:
            raise too_large
        with (
            open(sys.stdin.fileno(), "rb", closefd=False)
            if str(path) == "-"
            else path.open("rb") as file
        ):
            content = bytearray()
            while chunk := file.read(_CHUNK_BYTES):
                content += chunk
                if len(content) > limit:
                    raise too_large
    except OSError as error:
        raise PfieldError(f"{path}: cannot be read: {error.strerror}.") from None
    return bytes(content)


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    """Decode a file's bytes, and convert all line endings to newlines.

    A byte order mark takes precedence over `encoding`. With neither, the encoding is guessed.
    """
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), encoding
    )
    encoding = encoding or _unmarked_encoding(content, path)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise PfieldError(
            f"unknown encoding {encoding!r}. Try cp1252, cp1251 or shift_jis."
        ) from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise PfieldError(
            f"{path}, line {line}: this is not {encoding} text. Save the file as UTF-8 or, "
            "for a table, name its encoding (--encoding)."
        ) from None
    if "\0" in text:
        raise PfieldError(f"{path}: this is not a text file.")
    if "\r" in text:
        for line_end in ("\r\r\n", "\r\n", "\r"):
            text = text.replace(line_end, "\n")
    # Drop a leading byte order mark, and the end-of-file mark of DOS (\x1a).
    return text.lstrip("\ufeff").rstrip("\x1a")


def _unmarked_encoding(content: bytes, path: Path) -> str:
    """Guess the encoding of a file that has no byte order mark: UTF-16, UTF-8 or cp1252."""
    start = content[:2000]
    # In UTF-16, every second byte of ASCII text is zero.
    for high_bytes, name in [(start[1::2], "utf-16-le"), (start[0::2], "utf-16-be")]:
        if high_bytes.count(0) > len(start) / 4:
            return name
    try:
        content.decode()
    except UnicodeDecodeError:
        # Try cp1252 only if no non-ASCII character is valid UTF-8. If some are, the file is damaged
        # UTF-8.
        if not _NOT_WESTERN.search(content) and content.decode(errors="ignore").isascii():
            logging.getLogger("pfield").warning(
                "%s is not UTF-8, and is read as Western European (cp1252). If names look wrong, "
                "save it as UTF-8 or name its encoding (--encoding).",
                path,
            )
            return "cp1252"
    return "utf-8"

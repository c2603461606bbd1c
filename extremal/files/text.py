"""Text files in whatever encoding people save them."""

import codecs
import contextlib
import re

from extremal.models.core.errors import InputError

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: str, name: str, limit: int) -> bytes:
    """Raises `FileNotFoundError`, or for anything else an `InputError` about `name`."""
    try:
        with open(path, "rb") as file:
            raw = file.read(limit + 1)
    except FileNotFoundError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(name[:200], f"cannot be read: {getattr(error, 'strerror', None) or error}") from None
    if len(raw) > limit:
        raise InputError(name, f"is larger than the limit of {limit >> 20} MiB for such a file")
    return raw


def decode(raw: bytes, name: str) -> tuple[str, bool]:
    """The text with plain line ends, and whether some of it had to be read in a legacy code page."""
    if raw.startswith((b"PK\x03\x04", b"%PDF", b"{\\rtf", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(name, "is a document or an archive; save it as plain text")
    legacy = False
    if encoding := _wide_encoding(raw):
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            raise InputError(name, f"is damaged {encoding.upper()} or not text; save it as UTF-8") from None
    else:
        # Line by line, since a line pasted into a UTF-8 file may have kept its own code page.
        lines = []
        for line in raw.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True):
            try:
                lines.append(line.decode("utf-8"))
            except UnicodeDecodeError:
                lines.append(_decode_legacy(line))
                legacy = True
        text = "".join(lines)
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")  # padding, and the end-of-file mark of DOS
    if "\x00" in text:
        raise InputError(name, "is not a text file; save it as plain text")
    return re.sub(r"\r{1,2}\n|\r", "\n", text), legacy


def _decode_legacy(line: bytes) -> str:
    """The likeliest reading of a line that is not UTF-8. Only names and comments may rest on this guess."""
    # Kana, or a two-byte character whose second byte TOML would take for a backslash.
    if re.search(rb"(?:[\x82\x83].){2}|[\x81-\xfc]\\", line):
        with contextlib.suppress(UnicodeDecodeError):
            return line.decode("cp932")
    # Cyrillic has whole words of high bytes; Western text has them singly.
    return line.decode("cp1251" if re.search(rb"[\xc0-\xff]{3}", line) else "cp1252", errors="replace")


def _wide_encoding(raw: bytes) -> str | None:
    """UTF-16 or UTF-32, from the byte-order mark or else from where the zero bytes of ASCII text fall."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    raw = raw.rstrip(b"\x00")
    zeros = [raw[offset::4].count(0) > len(raw) / 16 for offset in range(4)]
    match zeros:
        case [False, _, True, True]:
            return "utf-32-le"
        case [True, True, _, False]:
            return "utf-32-be"
        case [False, True, False, True]:
            return "utf-16-le"
        case [True, False, True, False]:
            return "utf-16-be"
    return None

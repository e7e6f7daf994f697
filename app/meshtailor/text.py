"""Decoding the text files that people save."""

import codecs

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes) -> tuple[str, bool]:
    """The text, with plain newlines and no byte-order mark, and whether its encoding was a guess.

    Bytes that are not Unicode are read as Windows-1252.
    """
    try:
        text, guessed = data.decode(_unicode_encoding(data)), False
    except UnicodeDecodeError:
        text, guessed = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace"), True
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n"), guessed


def _unicode_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    head = data[:256]
    for half, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if half.count(0) > len(half) / 2:
            return encoding
    return "utf-8"

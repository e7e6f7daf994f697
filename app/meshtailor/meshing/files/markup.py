"""Parsing the formats that are XML."""

import re
from xml.etree import ElementTree

from meshtailor.meshing.files.elements import FormatError
from meshtailor.text import decode


def parse_xml(data: bytes, root: str, format_name: str) -> ElementTree.Element:
    """The document, which must have this root element."""
    text = re.sub(r"\A\s*<\?xml[^>]*\?>", "", decode(data)[0]).rstrip("\x1a\0 \n")
    if f"<{root}" not in text[:4096]:
        raise FormatError(f"is not {format_name}: it has no <{root}> element")
    if "<!ENTITY" in text:
        raise FormatError("defines XML entities, which are not supported")
    try:
        return ElementTree.fromstring(text)
    except (ElementTree.ParseError, ValueError) as error:
        raise FormatError(f"is truncated or damaged: {error}") from None

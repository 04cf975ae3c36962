"""Reading an XML file, whichever encoding it was saved in."""

import codecs
import re
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring

from p4steer_base.errors import InputError
from p4steer_base.text import decode_text, read_bytes
from topologies.imports.sketch import check_size


def read_xml(path: Path) -> Element:
    data = read_bytes(path)
    if b"\0" in data[:4] or data.startswith(codecs.BOM_UTF8):
        # An editor that changes the encoding leaves the declaration as it was.
        data = re.sub(r"^\s*<\?xml.*?\?>", "", decode_text(data, path)).encode()
    if b"<!ENTITY" in data.replace(b"\0", b""):
        raise InputError(f"{path}: declares XML entities, which can expand without limit")
    check_size(str(path), data.count(b"<node "), data.count(b"<edge ") + data.count(b"<link "))
    try:
        return fromstring(data.lstrip().removesuffix(b"\x1a"))
    except (ParseError, LookupError, ValueError) as error:
        if not re.match(rb"[^>]*encoding=.(?!utf-8)", data, re.I):
            decode_text(data, path)  # Raises a plainer error if the file is empty or not UTF-8.
        raise InputError(f"{path}: not valid XML: {error!s:.200}") from None


def tag_of(element: Element) -> str:
    """The element's tag, without its namespace."""
    return element.tag.rpartition("}")[2]

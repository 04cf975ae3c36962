"""Reading a user's text file, whichever encoding it was saved in."""

import codecs
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from p4steer_base.errors import InputError

MAX_FILE_BYTES = 64 << 20
_CODE_PAGES = [
    f"cp{number}" for number in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)
]

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, most: int = MAX_FILE_BYTES + 1) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(most)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path}: is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
    return data


def opening(path: Path) -> str:
    """How a file begins, in lower case, for telling its format. A pipe can be read only once."""
    data = read_bytes(path, 4096) if path.is_file() else b""
    return data.decode(_encoding(data), errors="ignore").lstrip("\ufeff \t\r\n").casefold()


def read_text(path: Path, not_utf8: Callable[[bytes], str] | None = None) -> str:
    """The file's text, with Unix line ends and accents in composed form.

    `not_utf8` decodes a file that is in no Unicode encoding. Without it, such a file is refused.
    """
    return decode_text(read_bytes(path), path, not_utf8)


def decode_text(data: bytes, path: Path, not_utf8: Callable[[bytes], str] | None = None) -> str:
    encoding = _encoding(data)
    if encoding == "utf-8" and b"\0" in data:
        raise InputError(f"{path}: is not a text file")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not not_utf8 or encoding != "utf-8":
            line = error.object.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}: line {line}: byte {error.object[error.start]:#04x} is not "
                f"{encoding.upper()}, and the file does not say which code page it uses; "
                "save it as UTF-8"
            ) from None
        text = not_utf8(data.removeprefix(codecs.BOM_UTF8))
    if "\0" in text:
        raise InputError(f"{path}: is not a text file")
    if not (text := _tidied(text)).strip():
        raise InputError(f"{path}: is empty")
    return text


def in_code_pages(data: bytes) -> Iterator[tuple[str, str]]:
    """Each Windows code page that can decode `data`, Western first, with the text that it gives."""
    for page in _CODE_PAGES:
        with suppress(UnicodeDecodeError):
            yield page, _tidied(data.decode(page))


def _tidied(text: str) -> str:
    # Old Windows tools end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Our formats start with ASCII, which unmarked UTF-16 pads with zero bytes.
    zeros = tuple(byte == 0 for byte in data[:4])
    if zeros == (False, True, False, True):
        return "utf-16-le"
    return "utf-16-be" if zeros == (True, False, True, False) else "utf-8"

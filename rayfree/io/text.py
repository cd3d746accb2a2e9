"""Text files in the encodings that editors and spreadsheets save."""

import codecs

from upath import UPath

from rayfree.errors import InputError


def encoding_of(path: UPath) -> str:
    """From the byte-order mark, the zero bytes of UTF-16, or whether the start is valid UTF-8."""
    with path.open("rb") as file:
        head = file.read(1 << 20)
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.9 * len(high_bytes):
            return name
    if 0 in head:
        raise InputError(f"{path} is not a text file, nor any other format that rayfree reads.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def read_text(path: UPath) -> str:
    if path.is_dir():
        raise InputError(f"{path} is a folder, where a file is needed.")
    text = path.read_bytes().decode(encoding_of(path), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")

"""Text files in the encodings that editors and spreadsheets save, compressed or not."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from upath import UPath

from rayfree.errors import InputError

BLOCK = 16 << 20  # characters
LONGEST_LINE = 1_000_000  # characters
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_ZSTD = b"\x28\xb5\x2f\xfd"
_OTHER_FORMATS = {
    b"[i3]": (
        "IceTray's own format, which only IceCube's software opens. Convert it with GraphNeT, "
        "i3cols or hdfwriter"
    ),
    b"\x80\x04": (
        "a pickle, which is never opened, since it can run code. Save the table as Parquet or CSV"
    ),
    b"\x80\x05": (
        "a pickle, which is never opened, since it can run code. Save the table as Parquet or CSV"
    ),
    b"\xd0\xcf\x11\xe0": "a spreadsheet. Save the sheet as CSV",
    b"SIMPLE  =": "a FITS file. Convert it to Parquet or CSV, with astropy for instance",
    b"PAR1": "compressed Parquet. Unpack it first",
    b"root\x00": "a ROOT file. Write its trees as Parquet or CSV with uproot, or unpack it first",
    b"\x89HDF": "compressed HDF5. Unpack it first",
    b"SQLite format": "an SQLite file, where a table is needed",
}


def first_bytes(path: UPath) -> bytes:
    """Returns enough of a file to tell its format by."""
    with path.open("rb") as file:
        return file.read(16)


@contextmanager
def _unpacked(path: UPath) -> Iterator[Any]:
    if path.is_dir():
        raise InputError(f"{path} is a folder, where a file is needed.")
    head = first_bytes(path)
    with ExitStack() as stack:
        file: Any = stack.enter_context(path.open("rb"))
        if head.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(file))
            names = [
                name
                for name in archive.namelist()
                if not name.endswith("/") and not name.startswith("__MACOSX")
            ]
            if len(names) != 1:
                sheet = {"[Content_Types].xml", "content.xml"} & set(names)
                if sheet:
                    what = "a spreadsheet. Save the sheet as CSV"
                else:
                    what = f"an archive of {len(names)} files. Unpack it"
                raise InputError(f"{path} is {what}.")
            file = stack.enter_context(archive.open(names[0]))
        elif head.startswith(_ZSTD):
            import pyarrow as pa

            file = stack.enter_context(pa.CompressedInputStream(file, "zstd"))
        for magic, module in _COMPRESSED.items():
            file = stack.enter_context(module.open(file)) if head.startswith(magic) else file
        yield file


def encoding_of(path: UPath) -> str:
    """Tells the encoding from the byte-order mark, the zero bytes of UTF-16, or whether the
    start is valid UTF-8."""
    with _unpacked(path) as file:
        head = file.read(1 << 20)
    for magic, what in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise InputError(f"{path} is {what}.")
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


def text_blocks(path: UPath) -> Iterator[str]:
    """Yields blocks of whole lines, with Unix line ends."""
    encoding = encoding_of(path)
    with _unpacked(path) as file:
        text = io.TextIOWrapper(file, encoding, errors="replace")
        while block := text.read(BLOCK):
            rest = text.readline(LONGEST_LINE)
            if len(rest) == LONGEST_LINE or (len(block) == BLOCK and "\n" not in block):
                raise InputError(
                    f"{path} has a line of over {LONGEST_LINE:,} characters, which is the limit. "
                    "A table has a row on each line."
                )
            yield (block + rest).replace("\xa0", " ")


def read_text(path: UPath, most: int = 4 * BLOCK) -> str:
    """A whole file of up to `most` characters."""
    text = ""
    for block in text_blocks(path):
        text += block
        if len(text) > most:
            raise InputError(
                f"{path} has over {most:,} characters, the limit for this kind of file."
            )
    return text

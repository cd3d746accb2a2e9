"""Text files in the encodings that editors and spreadsheets save, compressed or not."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import charset_normalizer
from upath import UPath
from xopen import xopen

from rayfree.errors import InputError

BLOCK = 16 << 20  # characters
LONGEST_LINE = 1_000_000  # characters
ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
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
    with ExitStack() as stack:
        file: Any = stack.enter_context(path.open("rb"))
        if first_bytes(path).startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(file))
            file = stack.enter_context(archive.open(_only_member(archive, path)))
        # It is given no name, since a suffix may be wrong and the content cannot.
        nameless: Any = io.BufferedRWPair(file, io.BytesIO())
        yield stack.enter_context(xopen(nameless, "rb", threads=0))


def _only_member(archive: zipfile.ZipFile, path: UPath) -> str:
    names = [name for name in archive.namelist() if not re.search("/$|^__MACOSX", name)]
    if {"[Content_Types].xml", "content.xml"} & set(names):
        raise InputError(f"{path} is a spreadsheet. Save the sheet as CSV.")
    if len(names) != 1:
        raise InputError(f"{path} is an archive of {len(names)} files. Unpack it.")
    return names[0]


def encoding_of(path: UPath) -> str:
    """Returns the one of `ENCODINGS` that a file has. Refuses a file that is no text."""
    with _unpacked(path) as file:
        head = file.read(1 << 20)
    for magic, what in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise InputError(f"{path} is {what}.")
    text = charset_normalizer.from_bytes(head, cp_isolation=ENCODINGS, threshold=1.0).best()
    if text is None or "\0" in str(text):
        raise InputError(f"{path} is not a text file, nor any other format that rayfree reads.")
    return text.encoding.replace("utf_8", "utf_8_sig")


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
    """Returns a whole file of up to `most` characters."""
    text = ""
    for block in text_blocks(path):
        text += block
        if len(text) > most:
            raise InputError(
                f"{path} has over {most:,} characters, the limit for this kind of file."
            )
    return text

"""Turns a text file's bytes into UTF-8."""

from __future__ import annotations

import codecs
import re
from contextlib import suppress

import charset_normalizer

from optuna_de.tables.raw import shown

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMMON = ("cp1252", "cp1250", "cp1251", "gbk", "big5", "cp932", "cp949")
_BLOCK = 2**16
# Western words have an accent here and there. Other scripts fill whole words with such bytes.
_WORD = re.compile(rb"[A-Za-z\x81-\x9f\xa1\xa2\xa4-\xff]+")  # not €, £ or a no-break space
_NOT_CENTRAL = re.compile(rb"[\xa3\xb3\xb9\xe8\xea\xec\xf1\xf5\xf8]")  # letters that cp1250 changes
_FOREIGN = re.compile(rb"^[\x80-\xff]{2}$|[\x80-\xff]{3}|[\x81-\x83][A-Za-z]")


def as_utf8(data: bytes, encoding: str | None, notes: list[str], trained: str | None) -> bytes:
    """`trained` is the training file's encoding, for a file that does not show its own."""
    named = encoding or _marked(data)
    try:
        if not named or codecs.lookup(named).name == "utf-8":
            if (fault := _first_fault(data)) is None:
                return data
            named = named or _code_page(data, fault, notes, trained)
        return data.decode(named).encode()
    except LookupError:
        raise ValueError(f"--encoding {named} is unknown: try utf-8 or cp1252.") from None
    except UnicodeError as error:
        raise _refusal(data, getattr(error, "start", 0), str(named)) from None


def _marked(data: bytes) -> str | None:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    even, odd = data[:200:2].count(0), data[1:200:2].count(0)
    if not marked and abs(even - odd) > min(len(data), 200) / 20:  # UTF-16 without its mark
        return "utf-16-be" if even > odd else "utf-16-le"
    return marked


def _first_fault(data: bytes) -> int | None:
    """Goes block by block, since the whole text can take four times the file's size."""
    start = 0
    while start < len(data):
        block = data[start : start + _BLOCK]
        try:
            start += codecs.utf_8_decode(block, "strict", len(block) < _BLOCK)[1]
        except UnicodeDecodeError as error:
            return start + error.start
    return None


def _code_page(data: bytes, fault: int, notes: list[str], trained: str | None) -> str:
    """Code pages cannot be told apart for sure, so only the commonest is assumed, and said."""
    if trained and not codecs.lookup(trained).name.startswith("utf"):
        notes.append(f"The file was read as {trained}, as in training; --encoding changes that.")
        return trained
    near = _around(data, fault)
    words = [word for word in _WORD.findall(near) if not word.isascii()]
    if _is_mostly_utf8(data, fault) or sum(map(bool, map(_FOREIGN.search, words))) > len(words) / 4:
        raise _refusal(data, fault, "UTF-8")
    telling = _NOT_CENTRAL.search(data, fault)
    fault = telling.start() if telling else fault
    notes.append(
        "The file is not UTF-8, and was read as Windows-1252; --encoding changes that. "
        f"Line {_line(data, fault)} has {_readings(data, fault, _COMMON[:2])}."
    )
    return "cp1252"


def _around(data: bytes, fault: int) -> bytes:
    """Whole lines from the fault's on."""
    first = max(data.rfind(b"\n", 0, fault), data.rfind(b"\r", 0, fault)) + 1
    block = data[max(first, fault - _BLOCK) : fault + _BLOCK]
    return block if fault + _BLOCK >= len(data) else block[: block.rfind(b"\n") + 1] or block


def _is_mostly_utf8(data: bytes, fault: int) -> bool:
    text = _around(data, fault).decode(errors="replace")
    bad = text.count("\ufffd")
    good = len(text) - len(text.encode("ascii", "ignore")) - bad
    return 2 * good >= bad or _has_accents(data, fault)


def _has_accents(data: bytes, fault: int) -> bool:
    """Whether lines above the fault's, which are sound UTF-8, go beyond ASCII."""
    return not data[: data.rfind(b"\n", 0, fault) + 1].isascii()


def _line(data: bytes, position: int) -> int:
    return (data.count(b"\n", 0, position) or data.count(b"\r", 0, position)) + 1


def _readings(data: bytes, fault: int, encodings: tuple[str, ...]) -> str:
    """The faulty part of the line, under each encoding that can read it."""
    line = next(text for text in _around(data, fault).splitlines() if not text.isascii())
    readings: dict[str, str] = {}
    for encoding in encodings:
        with suppress(UnicodeError):
            text = line.decode(encoding)
            first = next((i for i, character in enumerate(text) if not character.isascii()), 0)
            readings.setdefault(shown(text[max(0, first - 20) :]), encoding)
    return ", ".join(f"{text} as {encoding}" for text, encoding in readings.items())


def _refusal(data: bytes, fault: int, tried: str) -> ValueError:
    near = _around(data, fault)
    if near.isascii() or b"\x00" in near:
        return ValueError(
            f"The file is not {tried} text: check that it is a table, and --encoding."
        )
    guesses = [guess.encoding for guess in charset_normalizer.from_bytes(near)][:2]
    readings = _readings(data, fault, (*_COMMON, *guesses, "latin-1"))
    fix = "Pass the right one as --encoding."
    if tried.lower() == "utf-8" and _is_mostly_utf8(data, fault):
        fix = "The rest looks like utf-8, so retype this line; if it is not, pass --encoding."
    return ValueError(f"Line {_line(data, fault)} is not {tried} text. It has {readings}. {fix}")

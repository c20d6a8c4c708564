"""Decode a text file, whose encoding may be marked, named or neither."""

import codecs
import re

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_HIRAGANA = re.compile("[ぁ-ん]")
_HALF_WIDTH_KANA = re.compile("[｡-ﾟ]")
# What text of another code page turns into: long runs of accented letters, signs inside words, and
# letters that are Icelandic in this one and Turkish in the next.
_NOT_WESTERN = re.compile(r"[À-ÖØ-öø-ÿ]{4}|[^\x00-\x7f]{6}|[a-zA-Z][¹²³£¥¾¼½¿±¶¦][a-zA-Z]|[ðþýÐÞÝ]")


def decode(data: bytes, named: str | None) -> tuple[str, str | None] | None:
    """Return the text and any encoding that was guessed, or None if no reading is likely."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if (text := _decoded(data, marked or named or "utf-8")) is not None:
        return text, None
    if marked or named:
        return None
    japanese, western = _decoded(data, "cp932"), _decoded(data, "cp1252")
    # Other code pages often pass for cp932, but as rare kanji and half-width kana.
    if japanese and len(_HIRAGANA.findall(japanese)) > len(_HALF_WIDTH_KANA.findall(japanese)):
        return japanese, "cp932"
    is_damaged_utf8 = not data.decode(errors="ignore").isascii()
    if western and not (is_damaged_utf8 or _NOT_WESTERN.search(western)):
        return western, "cp1252"
    return None


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        text = data.decode(encoding)
    except UnicodeError:
        return None
    return None if "\0" in text else text

"""Bytes to text, in Unicode or in a legacy code page."""

import codecs
import re

from charset_normalizer import from_bytes

from qlbayes.errors import DataError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
WESTERN = "cp1252"
# What spreadsheets save in elsewhere, with the commonest first. The Chinese and Korean ones are the
# strict forms, since their extensions would accept almost any bytes.
_CODE_PAGES = "cp1251 cp1250 cp932 gb2312 euc_kr big5 cp1253 cp1256 mac_roman cp850 cp1255 cp874"
_SAMPLE_WORDS = 500
_STRAY_SHARE = 0.003  # binary files have more zero bytes: at least one in 256
_HALF_WIDTH_KANA = re.compile("[\uff61-\uff9f]{3}")  # what Chinese or Cyrillic looks like in cp932


def decode(raw: bytes, encoding: str | None) -> str:
    """Text by `encoding`, or else the byte-order mark, UTF-8, or a code page with a warning."""
    encoding = encoding or _unicode_form(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if b"\0" in raw.rstrip(b"\0") and not str(encoding).lower().startswith("utf"):
            raise _not_text() from None
        if encoding is not None:
            raise DataError(f"The file is not {encoding} ({error}). Give its encoding=.") from None
        _refuse_stray_byte(raw)
        text = _decode_legacy(raw)
    text = text.rstrip("\x1a\0")
    if 0 < text.count("\0") <= _STRAY_SHARE * len(text):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(f"The file has a stray zero byte (NUL) on line {line}. Retype that line.")
    if "\0" in text:
        raise _not_text()
    return text


def _not_text() -> DataError:
    return DataError("The file is not text, nor of any format that qlbayes knows. Save it as CSV.")


def _unicode_form(raw: bytes) -> str | None:
    """The form that a byte-order mark declares; UTF-16 also if zeros fill every other byte."""
    for mark, form in _MARKS.items():
        if raw.startswith(mark):
            return form
    head = raw[:200]
    zeros_at_even = head[::2].count(0)
    zeros_at_odd = head[1::2].count(0)
    lopsided = min(zeros_at_even, zeros_at_odd) <= len(head) / 50
    if lopsided and max(zeros_at_even, zeros_at_odd) > len(head) / 4:
        return "utf-16-be" if zeros_at_even > zeros_at_odd else "utf-16-le"
    return None


def _refuse_stray_byte(raw: bytes) -> None:
    """Sound UTF-8 with a few bad bytes would be garbled whole by any code page."""
    text = raw.decode("utf-8", errors="replace")
    sound = len(re.findall("[^\0-\x7f\ufffd]", text))
    if sound > 3 * text.count("\ufffd"):
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise DataError(f"The file is UTF-8 but for a stray byte on line {line}. Retype that line.")


def _decode_legacy(raw: bytes) -> str:
    code_page = _likely_code_page(raw)
    text = raw.decode(code_page, errors="replace")
    word = re.findall(r"\w*[^\x00-\x7f]\w*", text)[0]
    name = re.sub(r"^cp(?=125)", "Windows-", code_page)
    ruled_out = "UTF-8" if code_page == WESTERN else "UTF-8 or Windows-1252"
    warn(
        f"The file is not {ruled_out}, so it was read as {name}. If {word!r} is misspelt, "
        f"give the code page with encoding= (on the command line, --encoding)."
    )
    return text


def _likely_code_page(raw: bytes) -> str:
    """Windows-1252, unless it garbles the words; then charset-normalizer's choice.

    A table has too few words for the detector to tell Latin code pages apart, so it is
    asked only when the commonest one is plainly wrong.
    """
    cells = re.findall(rb'[^\r\n,;\t"]*[\x80-\xff][^\r\n,;\t"]*', raw[: 10**6])
    sample = b" ".join(list(dict.fromkeys(cells))[:_SAMPLE_WORDS])
    if not _garbled(sample.decode(WESTERN, errors="replace")):
        return WESTERN
    pages = _CODE_PAGES.split()
    ranked = [
        (match.chaos, -match.coherence, pages.index(page), page)
        for match in from_bytes(sample, cp_isolation=pages)
        for page in match.could_be_from_charset
        if not _HALF_WIDTH_KANA.search(str(match))
    ]
    return min(ranked)[-1] if ranked else WESTERN


def _garbled(text: str) -> bool:
    """Whether text has what no Western word has: a run of accents, or a sign inside it."""
    accents = r"[^\x00-\x7f]{4}|[ƒˆ‰‹Œ†‡][^\x00-\x7f]|\ufffd"
    sign_inside_word = r"[a-z](?!(?<=m)³)[³¹¿¾¼½¯£¥¢¤†‡ˆ‰‹ƒ‚„ŽŠŸ][a-z]"
    return re.search(f"{accents}|{sign_inside_word}", text) is not None

"""From bytes to text."""

import codecs
import re
from collections.abc import Iterable

import charset_normalizer

from jaxqr._data.wording import argument

# UTF-32's mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What Excel saves around the world, the commonest first.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gb18030", "cp949", "cp950", "cp874", "mac_roman", "cp850"),
)
_SAMPLE = 1 << 20
_STRAY = re.compile("[\udc80-\udcff]")


def decoded(content: bytes, encoding: str | None, names: Iterable[str]) -> tuple[str, str | None]:
    """The text, and its code page if that is a guess. `names` should appear in it."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if known := encoding or marked or _unmarked_utf16(content[:200]):
        try:
            return content.decode(known).removeprefix("\ufeff"), None
        except UnicodeError as error:
            if encoding or known != "utf-8":
                raise ValueError(
                    f"The text is not valid {known}. It is cut short, or needs another "
                    f"{argument('encoding')}."
                ) from error
    try:
        return content.decode("utf-8"), None
    except UnicodeDecodeError:
        text = content.decode("utf-8-sig", "surrogateescape")
    if 2 * len(_STRAY.findall(text)) <= len(text) - len(text.encode("ascii", "ignore")):
        # UTF-8, with a few letters pasted in from an older file.
        return _STRAY.sub(_as_cp1252, text), "utf-8 mixed with cp1252"
    page = _code_page(content, [name for name in names if not name.isascii()])
    return content.decode(page), page


def _as_cp1252(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _unmarked_utf16(start: bytes) -> str | None:
    """Digits and delimiters have a zero in every other byte."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 + 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(content: bytes, names: list[str]) -> str:
    # A table is mostly digits, which would drown the evidence.
    words = re.findall(rb"[^\x00-\x3f]+", content[:_SAMPLE])
    sample = b" ".join(dict.fromkeys(word for word in words if not word.isascii()))
    ranked = charset_normalizer.from_bytes(sample, cp_isolation=list(_CODE_PAGES))
    likely = [match.encoding for match in ranked]
    # A few accents among Latin letters fit many code pages, and then the commonest is the best bet.
    if 2 * len(sample.replace(b" ", b"").decode("ascii", "ignore")) >= len(sample) - sample.count(
        32
    ):
        likely.insert(0, "cp1252")
    best, most = "latin-1", -1
    for page in dict.fromkeys([*likely, *_CODE_PAGES]):
        try:
            text = content.decode(page)
        except UnicodeDecodeError:
            continue
        if (found := sum(name in text for name in names)) > most:
            best, most = page, found
        if most == len(names):
            break
    return best

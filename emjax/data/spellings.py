"""Levels of text that are written differently and mean the same. Nothing here imports JAX."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

from emjax.runtime.notices import warn_caller

_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))


def standard(text: str) -> str:
    """Compose the accents of a text, and leave only single plain spaces between its words."""
    return " ".join(unicodedata.normalize("NFC", text.translate(_INVISIBLE)).split())


def unified(levels: Sequence[str]) -> tuple[str, ...]:
    """Merge the levels that differ only in Unicode form or spacing, keeping their order.

    A level with one spelling keeps it, so that its name is still the one in the user's table.
    """
    found: dict[str, str] = {}
    for level in levels:
        key = standard(level)
        found[key] = key if key in found else level
    is_sorted = list(levels) == sorted(levels)
    return tuple(sorted(found.values()) if is_sorted else found.values())


def codes_among(texts: Iterable[str], levels: Sequence[str]) -> list[int]:
    """Find each text among the levels, as it is spelt or else in any spelling; -1 if absent."""
    exact = {level: code for code, level in enumerate(levels)}
    loose = {standard(level): code for level, code in reversed(exact.items())}
    return [exact[text] if text in exact else loose.get(standard(text), -1) for text in texts]


def terms_among(wanted: Sequence[str], present: Collection[str]) -> list[str]:
    """Respell each wanted term of a formula as a present one that differs only in storage."""
    if set(wanted) <= set(present):
        return list(wanted)
    keys = list(map(_term_key, wanted))
    counts, spelt = Counter(keys), {_term_key(term): term for term in present}
    return [
        term if term in present or counts[key] > 1 else spelt.get(key, term)
        for term, key in zip(wanted, keys)
    ]


def _term_key(term: str) -> str:
    def plain(level: re.Match[str]) -> str:
        return f"[{level[1] or ''}{re.sub(r'(?<=[0-9])[.]0$', '', standard(level[2]))}]"

    return re.sub(r"\[(T\.)?(.*?)\]", plain, term).replace("[T.True]", "")


def warn_of_lookalikes(levels: Iterable[str], place: str) -> None:
    """Warn of levels that differ only in case or a final stop, which may or may not matter."""
    if sentence := describe_lookalikes(levels, place):
        warn_caller(sentence, UserWarning)


def describe_lookalikes(levels: Iterable[str], place: str) -> str | None:
    """Write a sentence that names levels that differ only in case or a final stop, if any do."""
    alike: dict[str, list[str]] = {}
    for level in levels:
        key = unicodedata.normalize("NFKC", standard(level)).casefold().rstrip(".\u3002 ")
        alike.setdefault(key, []).append(level)
    if not (suspects := next((own for own in alike.values() if len(own) > 1), None)):
        return None
    return (
        f"In {place}, {', '.join(map(repr, suspects))} are taken as different levels. "
        "If they are one answer, spell them alike."
    )

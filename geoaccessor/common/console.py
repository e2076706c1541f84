"""Text that any console can print."""

import sys
import unicodedata

_PLAIN = {"²": "^2", "≥": ">=", "≤": "<=", "−": "-", "×": "x", "∞": "inf", "°": " deg", "’": "'"}


def printable(text: str) -> str:
    """The text, with plain stand-ins for whatever the standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return "".join(c if c.isascii() or c.encode(encoding, "ignore") else _stand_in(c) for c in text)


def _stand_in(letter: str) -> str:
    if (name := unicodedata.name(letter, "")).startswith("GREEK SMALL LETTER "):
        return name.split()[3].lower()
    unaccented = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore")
    return _PLAIN.get(letter) or (unaccented or letter.encode("ascii", "backslashreplace")).decode()

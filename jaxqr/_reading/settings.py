"""Checks on the reader's settings. The command line makes them before it loads pandas."""


def delimiter_character(text: str) -> str:
    """One character, or the name of one that is awkward to type."""
    character = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if not isinstance(character, str) or len(character) != 1 or character in '"\r\n':
        raise ValueError(f"expected one character, 'tab' or 'space' as the delimiter; got {text!r}")
    return character


def known_encoding(text: str) -> str:
    """The name, if Python has such an encoding."""
    try:
        "a".encode(text)
    except (LookupError, TypeError, ValueError):
        raise ValueError(
            f"expected an encoding such as utf-8, cp1252, cp1251 or shift-jis; got {text!r}"
        ) from None
    return text

"""Patterns like `S{subject}/R_{repetition}_C_{gesture}.csv`, which label files by their paths."""

import difflib
import re
from collections.abc import Mapping

from capsjax.data.files import SourceFile
from capsjax.data.segment import Label, parse_label
from capsjax.errors import InputError

FIELDS = ("subject", "session", "gesture", "repetition")


def compile_pattern(pattern: str) -> re.Pattern[str]:
    """A regular expression for the end of a path. `*` stands for any part of one name."""
    expression, seen = "", set()
    for position, piece in enumerate(re.split(r"\{([^{}]*)\}", pattern.replace("\\", "/"))):
        if position % 2 == 0:
            expression += re.escape(piece).replace(r"\*", "[^/]*")
        else:
            _check_field(piece)
            expression += f"(?P={piece})" if piece in seen else f"(?P<{piece}>[^/]+?)"
            seen.add(piece)
    return re.compile(f"(?:^|/){expression}$")


def _check_field(name: str) -> None:
    """Any other field is a condition, such as `{posture}`, unless it is one of ours misspelt."""
    if not name.isidentifier():
        raise InputError(f"The pattern's field {{{name}}} needs a plain name, as {{gesture}} has.")
    meant = difflib.get_close_matches(name.lower(), FIELDS, n=1, cutoff=0.8)
    if meant and name not in FIELDS:
        raise InputError(f"The pattern has the field '{name}'; did you mean '{meant[0]}'?")


def conditions_in(path_fields: Mapping[str, Label]) -> dict[str, Label]:
    return {name: label for name, label in sorted(path_fields.items()) if name not in FIELDS}


def path_labels(expression: re.Pattern[str], file: SourceFile) -> dict[str, Label] | None:
    """Returns the pattern's fields from the file's path, or None if it does not match.

    An archive counts as a folder.
    """
    match = expression.search(re.sub(r"\.zip/", "/", str(file), flags=re.IGNORECASE))
    return match and {name: parse_label(text) for name, text in match.groupdict().items()}

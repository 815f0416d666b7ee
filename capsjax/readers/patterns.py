"""Patterns like `S{subject}/R_{repetition}_C_{gesture}.csv`, which label files by their paths."""

import difflib
import functools
import re
import unicodedata
from collections.abc import Mapping, Sequence

from capsjax.errors import InputError
from capsjax.readers.files import SourceFile
from capsjax.segment import Label, composed, parse_label

_FIELDS = ("subject", "session", "gesture", "repetition")
_WILDCARD = "*"
_EDGE_OF_NUMBER = r"(?:(?<=\d)(?=\D)|(?<=\D)(?=\d))"
# Matches a repetition such as `3`, `r3` or `trial_3`, but not the `open_3` of `hand_open_3`.
_NUMBERED = r"(?=(?i:(?:rep|repetition|trial|take|run)[-_ ])?[^\W\d_]*\d)"


@functools.lru_cache(16)
def _compiled(pattern: str) -> tuple[list[list[re.Pattern[str]]], str]:
    """Returns the ways to read the end of a path, the most obvious first, and any parts that touch.

    Each way is a lazy and a greedy expression, which disagree if parts with no text between them
    could be divided in several ways. `*` stands for any part of one name.
    """
    pieces = re.split(r"(\{[^{}]*\}|\*+)", pattern.replace("\\", "/"))
    texts, parts = pieces[::2], [_WILDCARD if p[0] == _WILDCARD else p for p in pieces[1::2]]
    for part in parts:
        if part != _WILDCARD:
            _check_field(part[1:-1])
    # A field that comes again must repeat its text, so where it ends is not in doubt.
    is_free = [part == _WILDCARD or part not in parts[:i] for i, part in enumerate(parts)]
    joints = [i for i in range(1, len(parts)) if not texts[i] and is_free[i - 1] and is_free[i]]
    readings = [
        [_expression(texts, parts, joints, obvious, greedy) for greedy in (False, True)]
        for obvious in (True, False)
    ]
    return readings, "".join(parts[joints[0] - 1 : joints[0] + 1]) if joints else ""


def _expression(
    texts: Sequence[str], parts: Sequence[str], joints: Sequence[int], obvious: bool, greedy: bool
) -> re.Pattern[str]:
    """`texts[i]` stands before `parts[i]`, and each of the `joints` touches the part before it.

    In the `obvious` reading a repetition is numbered, and parts that touch meet at a number's edge.
    """
    expression = "(?:^|/)"
    for i, part in enumerate(parts):
        expression += (_EDGE_OF_NUMBER if obvious and i in joints else "") + _literal(texts[i])
        touches = i in joints or i + 1 in joints
        lazy = "" if greedy and touches else "?"
        if part == _WILDCARD:
            expression += f"[^/]{'+' if obvious else '*'}{lazy}" if touches else "[^/]*"
        elif part in parts[:i]:
            expression += f"(?P={part[1:-1]})"
        elif obvious and part == "{repetition}":
            expression += (
                r"(?P<repetition>\d+)" if touches else _NUMBERED + "(?P<repetition>[^/]+?)"
            )
        else:
            # In `fist_1`, the separator before the number is no part of the name.
            before = r"(?:(?<=\d)[-_ ]++)?+" if obvious and i in joints else ""
            after = r"(?<![-_ ])(?:[-_ ]++(?=\d))?+" if obvious and i + 1 in joints else ""
            expression += f"{before}(?P<{part[1:-1]}>[^/]+{lazy}){after}"
    return re.compile(expression + _literal(texts[-1]) + "$")


def _literal(text: str) -> str:
    """Matches `text` with its accents in either form, since macOS may decompose them in names."""
    forms = dict.fromkeys([text, *(unicodedata.normalize(form, text) for form in ("NFC", "NFD"))])
    return f"(?:{'|'.join(map(re.escape, forms))})"


def _check_field(name: str) -> None:
    """Any other field is a condition, such as `{posture}`, unless it is one of ours misspelt."""
    if not name.isidentifier():
        raise InputError(f"The pattern's field {{{name}}} needs a plain name, as {{gesture}} has.")
    meant = difflib.get_close_matches(name.lower(), _FIELDS, n=1, cutoff=0.8)
    if meant and name not in _FIELDS:
        raise InputError(f"The pattern has the field '{name}'; did you mean '{meant[0]}'?")


def conditions_in(path_fields: Mapping[str, Label]) -> dict[str, Label]:
    return {name: label for name, label in sorted(path_fields.items()) if name not in _FIELDS}


def matches(pattern: str, file: SourceFile) -> bool:
    """Whether the file's path can be read by the pattern, in one way or in several."""
    return any(lazy.search(_path(file)) for lazy, _ in _compiled(pattern)[0])


def path_labels(pattern: str, file: SourceFile) -> dict[str, Label]:
    """Returns the pattern's fields from the file's path, or none if it does not match.

    A path is refused if fields that touch could share its text in several ways.
    """
    path, (readings, touching) = _path(file), _compiled(pattern)
    for least, most in readings:
        if not (match := least.search(path)):
            continue
        other = most.search(path) or match
        for name, text in match.groupdict().items():
            if text != other[name]:
                raise InputError(
                    f"In {file}, the {name} could be '{text}' or '{other[name]}', since nothing"
                    f" divides the pattern's {touching}; write the names' fixed text into"
                    " the pattern, or rename the files with a separator, as in fist_1."
                )
        labels = {name: parse_label(text) for name, text in match.groupdict().items()}
        return labels | {name: composed(labels[name]) for name in labels.keys() & {"gesture"}}
    return {}


def _path(file: SourceFile) -> str:
    """An archive counts as a folder."""
    return re.sub(r"\.zip/", "/", str(file), flags=re.IGNORECASE)

"""Chooses a table's electrodes, targets and labels, by the options or else by their roles."""

import contextlib
import functools
import itertools
import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from capsjax.errors import InputError
from capsjax.readers.electrode_names import Expected, name_key
from capsjax.readers.odd_columns import odd_columns
from capsjax.readers.roles import Role, Roles, name_words
from capsjax.readers.table import Column, Reading, first_few
from capsjax.segment import Label, parse_label

_RANGE_LIMIT = 2**16  # so that a mistyped range cannot fill the memory


def find_column(what: object, columns: Collection[Column], wanted: Label, option: str) -> Column:
    """Finds a column by its name, or by its number from 1. `what` names the file in errors."""
    name = str(wanted).strip()
    for matches in (
        [c for c in columns if c.position is not None and c.position + 1 == parse_label(name)],
        [c for c in columns if (c.name or str(c)) == name],
        [c for c in columns if c.name.casefold() == name.casefold()],
        [c for c in columns if c.bare_name.casefold() == name.casefold()],
        # --columns splits at commas, so a point stands for one.
        [c for c in columns if name_key(c.name.replace(",", ".")) == name_key(name)],
    ):
        if len(matches) > 1:
            raise InputError(f"{what} has several columns '{name}'; give {option} by number.")
        if matches:
            return matches[0]
    names = [column.name for column in columns if column.name]
    held = first_few(names, 20) or "no names"
    raise InputError(
        f"{what} has no column '{name}' among its {len(columns)} ({held}); give {option} a name"
        " from the header or a number from 1."
    )


def named_electrodes(what: object, roles: Roles, wanted: Sequence[Label]) -> list[Column]:
    """Returns the columns that `--columns` names, and refuses any that cannot be electrodes."""
    chosen = _named(what, roles, wanted, "--columns")
    for column in chosen:
        if roles[column] in (Role.TIME, Role.COUNTER, Role.TARGET) or column.position is None:
            raise InputError(
                f"In {what}, {column} is a time, a counter, a label or a target; leave it out of"
                " --columns."
            )
    return chosen


def with_targets(what: object, roles: Roles, reading: Reading, expected: Expected) -> Roles:
    """Gives the targets their role, in order. Those that are only `expected` may be absent."""
    targets = _named(what, roles, reading.targets, "--targets")
    if fault := next((column.fault for column in targets if column.fault), ""):
        raise InputError(f"{what} {fault}.")
    # Another file's ninth column, say, may be an electrode here.
    has_spare = len(_having(roles, Role.EMG, Role.PLAIN, Role.STEPS)) > (expected.channels or 0)
    for name in () if targets else expected.targets:
        with contextlib.suppress(InputError):
            targets += [c for c in _named(what, roles, [name], "") if c.name or has_spare]
    rest = {c: role for c, role in roles.items() if c not in targets}
    # A name such as `pose 3` makes no label of a joint that was not asked for.
    guessed = _having(rest, Role.LABEL) if targets and not reading.label_column else []
    joints = [column for column in guessed if column.has_fractions]
    return rest | dict.fromkeys(joints, Role.OTHER) | dict.fromkeys(targets, Role.TARGET)


def _named(what: object, roles: Roles, wanted: Sequence[Label], option: str) -> list[Column]:
    """The columns of numbers that an `option` lists. A variable stands for all of its columns."""
    chosen = []
    for item in expand_ranges(wanted, [column.name for column in roles]):
        parts = [c for c in roles if c.position is None and is_part(c.name, str(item))]
        for column in parts or [find_column(what, roles, item, option)]:
            if column in chosen or (column.is_text and not column.fault):
                cause = "is named twice" if column in chosen else "holds text"
                raise InputError(f"In {what}, {column} {cause}; correct {option}.")
            chosen.append(column)
    return chosen


def is_part(name: str, variable: str) -> bool:
    """Whether a `name` is that of the `variable`, or of one of its columns, as `glove 3` is."""
    return variable in (name, re.sub(r" \d+$", "", name))


def _having(roles: Roles, *wanted: Role) -> list[Column]:
    return [c for c, role in roles.items() if role in wanted and c.position is not None]


def likely_electrodes(what: object, roles: Roles, channels: int | None) -> list[Column]:
    """Returns the columns that look like electrodes.

    The number of `channels`, where it is known, settles the columns that are in doubt.
    """
    having = functools.partial(_having, roles)
    sure, likely = having(Role.EMG), having(Role.EMG, Role.PLAIN) or having(Role.BODY)
    # An electrode that sticks at one value and then at another looks like labels.
    for choice in (likely, sure, having(Role.EMG, Role.PLAIN, Role.STEPS)):
        if len(choice) == channels:
            return choice
    if not likely:
        raise InputError(f"No column of {what} looks like EMG; name the electrodes with --columns.")
    if odd := odd_columns(likely, roles):
        kept = [column for column in likely if not any(column in some for some in odd.values())]
        if len(kept) == channels:
            return kept
        seeming = (f"{_they_seem(columns)} to be {phrase}" for phrase, columns in odd.items())
        either = f"{as_option(kept)} to leave them out, or {as_option(likely)} to keep them"
        remedy = f"give --columns {either}" if kept else "name the electrodes with --columns"
        raise InputError(f"In {what}, {', and '.join(seeming)}; {remedy}.")
    empty = all(not c.is_text and np.isnan(c.cells).all() for c in having(Role.PLAIN))
    return sure if len(sure) > 1 and empty else likely


def as_option(columns: Iterable[Column]) -> str:
    """Spells the columns' numbers as `--columns` takes them, such as `2-9,12`."""
    numbers = enumerate((column.position or 0) + 1 for column in columns)
    runs = ([n for _, n in run] for _, run in itertools.groupby(numbers, lambda p: p[1] - p[0]))
    return ",".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)


def _they_seem(columns: Sequence[Column]) -> str:
    if len(columns) == 1:
        return f"{columns[0]} seems"
    names = f" ({first_few([column.name for column in columns], 3)})" if columns[0].name else ""
    return f"columns {as_option(columns)}{names} seem"


def only_column(what: object, roles: Roles, role: Role, option: str) -> Column | None:
    """Returns the column that has the role, or None. Several are refused."""
    found = [column for column in roles if roles[column] is role]
    # NinaPro's `restimulus` and `rerepetition` correct their namesakes.
    corrected = [c for c in found if name_words(c.name) in (["restimulus"], ["rerepetition"])]
    found = corrected or [column for column in found if len(column.cells)] or found
    if len(found) > 1:
        raise InputError(f"{what} has both {found[0]} and {found[1]}; choose one with {option}.")
    return found[0] if found else None


def expand_ranges(wanted: Iterable[Label], names: Collection[str] = ()) -> list[Label]:
    """Replaces each range such as `2-9` by its numbers, unless it is one of the `names`."""
    expanded: list[Label] = []
    for item in wanted:
        first, _, last = map(parse_label, str(item).partition("-"))
        if isinstance(first, int) and isinstance(last, int) and item not in names:
            expanded += range(first, last + 1) if first <= last < _RANGE_LIMIT else [item]
        else:
            expanded.append(item)
    return expanded

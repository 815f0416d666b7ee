"""What a column is for, judged by its name, its kind and its unit, and then by its values."""

import enum
import re
from collections.abc import Mapping

import numpy as np
from jaxtyping import Num

from capsjax.readers.clocks import SECONDS, STAMP, is_clock
from capsjax.readers.table import Column


class Role(enum.Enum):
    """Each value says what such a column holds, in the notes on a file."""

    EMG = "named as an electrode"
    PLAIN = "numbers, with nothing to say that they are not an electrode"
    TIME = "a time or a counter"
    COUNTER = "a counter"
    LABEL = "labels"
    REPETITION = "repetitions"
    TARGET = "targets"
    STEPS = "steps, like labels"  # a few values for long stretches, as a trigger has too
    TEXT = "text"
    OTHER = "something else, by its name or unit"
    BODY = "named as another signal of the body"  # whose amplifier may serve for EMG


Roles = Mapping[Column, Role]

_COUNTER_NAME = (
    r"((sample|frame|sub frame|row|packet|line|seq|sequence)s? ?)?"
    r"(index|idx|id|n|no|nr|num|number|count|counter)?"
)
_OTHER_WORDS = (
    r"(acc|accel|acceleration|accelerometer|gyr|gyro|gyroscope|mag|magnetometer)[xyz]?"
    r"|(ac|gy|mg|acl|rot) ?[xyz]"
    r"|[agmq][xyz]|qw|imu|quat|quaternion|orientation|roll|pitch|yaw|euler|inclin|angle"
    r"|trig|triggers?|markers?|events?|sync|ttl|status|battery|rssi|temp|temperature"
    r"|force|torque|glove|subject|participant|session|counter|notes?|comments?|fs|rate"
    r"|[xyz] axis|axis [xyz]|[fm][xyz]|cop[xyz]?|moment|pressure|gonio(meter|metry)?"
    r"|digital|not used|unused|annotations?"
)
_WHOLE_NAME_ROLES = {r"t|ts": Role.TIME, _COUNTER_NAME: Role.COUNTER}
_WORD_ROLES = {  # the first that has any word of a name decides
    r"times?|timestamps?|stamp|clock|date|datetime|elapsed|zeit|temps|tiempo|tempo": Role.TIME,
    r"(re)?repetitions?|reps?|trials?": Role.REPETITION,
    r"labels?|class|classes|gestures?|(re)?stimulus|movement|target|pose": Role.LABEL,
    _OTHER_WORDS: Role.OTHER,
    r"s?emg|exg|electromyo\w+": Role.EMG,
    r"e[ceko]g|eda|gsr|(skin )?conductance|ppg|bvp|spo|pulse|resp|respiration": Role.BODY,
    r"aux|auxiliary": Role.BODY,
    r"ch|chan|channel|electrode": Role.EMG,
}
_VOLTS = {
    1.0: ("v", "volt", "volts"),
    1e-3: ("mv", "millivolt", "millivolts"),
    1e-6: ("uv", "µv", "μv", "microvolt", "microvolts"),
    1e-9: ("nv", "nanovolt", "nanovolts"),
}
_OTHER_UNITS = re.compile(
    r"m?g|k?n|n[ .*·-]?[cm]?m|k?gf?|lbs?f?|[cm]?m|deg(rees?)?|°|rad|dps|(deg|°|rad|[cm]?m)/s.*"
    r"|(deg ?|°)[cf]|[uµμ]t|gauss|k?pa|mmhg|bpm|microsiemens|[uµμ]mho|boolean"
    r"|cmh2o|m?l/(s|min).*"
)
_NUMBERED_EMG = re.compile(r"emg[ _.]?(ch)?\d+( ?[\[(].*)?$", re.IGNORECASE)
_SHORTEST_STEP = 10


def name_words(name: str) -> list[str]:
    """Splits a name into lower-case words: `AccX_1 (m/s)` has acc, x, m and s."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower())


def time_unit(column: Column) -> float | None:
    """Returns a time column's unit in seconds, if its name or the row of units gives one."""
    words = name_words(f"{column.name} {column.unit}")
    return next((SECONDS[word] for word in words if word in SECONDS), None)


def unit_of(column: Column) -> str:
    """Returns a column's unit, from the format or else from brackets that end its name."""
    bracketed = re.search(r"[\[(]([^\[(]*)[\])]$", column.name)
    return (column.unit or (bracketed[1] if bracketed else "")).strip(" []()")


def volts(unit: str) -> float | None:
    """Returns the volts in one of this unit, or None if it is no voltage."""
    unit = unit.strip(" []()").lower()
    return next((scale for scale, spellings in _VOLTS.items() if unit in spellings), None)


def role_of_name(name: str) -> Role | None:
    words = name_words(name)
    text = " ".join(words)
    if text and not re.search(r"\d", name):  # T1 and N2 may be electrodes
        for expression, role in _WHOLE_NAME_ROLES.items():
            if re.fullmatch(expression, text):
                return role
    if _NUMBERED_EMG.search(name) and "time" not in words:  # as in `Trial 2 EMG 5`
        return Role.EMG
    found = (role for known, role in _WORD_ROLES.items() if re.search(rf"\b({known})\b", text))
    return next(found, Role.TIME if name.lower() in SECONDS else None)


def role_of(column: Column) -> Role:
    """Judges a column of a file or a stream. `unit_of` gives its unit."""
    named = declared_role(column)
    if named not in (None, Role.EMG):
        return named
    if column.fault:
        return named or Role.PLAIN
    if column.is_text:
        return Role.TIME if STAMP.search(column.cells[len(column.cells) // 2]) else Role.TEXT
    if is_clock(column.cells):  # whatever it is called, since a header may be a name short
        return Role.TIME
    return named or (Role.STEPS if _is_stepped(column.cells) else Role.PLAIN)


def declared_role(column: Column) -> Role | None:
    """The role by a column's name, kind and unit. Any sign of another role outweighs "EMG"."""
    named, kind = role_of_name(column.name), role_of_name(column.kind)
    if named is Role.OTHER and volts(unit_of(column)) == 1e-6 and len(column.name) < 5:
        named = None  # as Fz, which is a place on the scalp as well as a force
    if named not in (None, Role.EMG, Role.BODY):
        return named
    if kind not in (None, Role.EMG, Role.BODY):
        return kind
    is_emg = named is Role.EMG and "emg" in column.name.lower()
    if not is_emg and _OTHER_UNITS.fullmatch(unit_of(column).lower()):
        return Role.OTHER
    # An amplifier calls its inputs EEG or auxiliary, whatever the user has wired and named.
    if kind is None or is_emg or (named is Role.BODY and kind is Role.EMG):
        return named
    return kind


def _is_stepped(cells: Num[np.ndarray, "time"]) -> bool:
    known = cells[np.isfinite(cells)]
    changes = np.flatnonzero(known[1:] != known[:-1]) + 1
    lengths = np.diff([0, *changes[:1000], len(known)])
    return len(lengths) > 1 and bool((lengths >= _SHORTEST_STEP).sum() >= max(2, len(lengths) - 2))

"""Reading a table from a file of arrays: the signal, and the variables that go with it."""

import collections
import itertools
import math
import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from capsjax.errors import InputError, listing
from capsjax.readers.columns import is_part
from capsjax.readers.files import SourceFile
from capsjax.readers.limits import check_channels, check_size
from capsjax.readers.roles import Role, name_words, role_of_name
from capsjax.readers.table import Column, Reading, SampleTable, first_few, is_transposed
from capsjax.readers.variables import FileVariable, open_variables

_NUMBERS = "fiub"
_RATES = {"fs", "sr", "srate", "sfreq", "rate", "hz", "freq", "frequency"}
_RATES |= {f"{a}{b}" for a in ("sample", "sampling") for b in ("rate", "freq", "frequency")}
_NAMES = {"channels", "channelnames", "channellabels", "chnames", "columns", "names", "labels"}
_UNITS = {"unit", "units"}
_BESIDE = (Role.TIME, Role.LABEL, Role.REPETITION)
_MOST_ROWS_MISSING = 2  # NinaPro's labels may end a row before the signal
_FAR_LARGER = 4  # times the values of the likely signal
_FEW_VALUES = 100

FileVariables = Mapping[str, FileVariable]


def read_arrays(file: SourceFile, reading: Reading, channels: int | None) -> SampleTable:
    """Reads an array file as a table. `channels`, if known, helps to tell rows from columns."""
    with open_variables(file) as variables:
        return table_of_variables(file, variables, reading, channels)


def table_of_variables(
    file: SourceFile, variables: FileVariables, reading: Reading, channels: int | None
) -> SampleTable:
    """Returns the signal among an open file's `variables`, with its times, labels and rate."""
    targets = [n for n in variables if any(is_part(str(t), n) for t in reading.targets)]
    candidates = {name: variable for name, variable in variables.items() if name not in targets}
    names = _signal_names(file, candidates, reading.variable)
    first = variables[names[0]]
    notes = [f"the signal is variable {listing(names)}"] if len(variables) > 1 else []
    is_matrix = len(first.shape) == 2
    if transposed := is_matrix and is_transposed(file, first.shape, reading, channels):
        notes.append("transposed")
    if names[1:]:
        check_size(file, 8 * first.shape[0] * len(names))
    columns: list[Column] = []
    for name in names:
        variable, rate = variables[name], attribute_rate(variables[name])
        array, fields = _load(file, variable), variable.dtype.names or ()
        parts = [array[f] for f in fields] or [*np.atleast_2d(array if transposed else array.T)]
        check_channels(file, len(parts))
        if any(part.ndim != 1 for part in parts):
            raise InputError(f"{file} has arrays within its records; save samples by channels.")
        titles = fields or ([name] if names[1:] else _per_channel(variable, _NAMES, len(parts)))
        units = _per_channel(variable, _UNITS, len(parts))
        for part, title, unit in zip(parts, titles, units, strict=True):
            columns.append(Column(_cells(part), len(columns), title, unit, rate=rate))
    others = _related(variables, names)
    asked = {reading.label_column, reading.repetition_column, *targets} - {*names}
    for name, variable in variables.items():
        is_likely = name in others and len(variable.shape) == 1 and _role(name) in _BESIDE
        if is_likely or name in asked:
            columns += _beside(file, name, variable, len(columns[0].cells), name in asked)
    return SampleTable(tuple(columns), attribute_rate(first) or _rate(others), tuple(notes))


def attribute_rate(variable: FileVariable) -> float:
    """Returns the rate that an HDF5 dataset states, or else the nearest group around it, or 0."""
    for attributes in variable.attributes:
        rates = [value for name, value in attributes.items() if _is_rate(name)]
        if rates := [float(rate) for rate in rates if re.fullmatch(r"\d+\.?\d*", str(rate))]:
            return _only_rate(set(rates))
    return 0.0


def _per_channel(variable: FileVariable, keys: Collection[str], count: int) -> list[str]:
    """Returns a text for each of a variable's channels, from an attribute named one of `keys`."""
    for name, value in (variable.attributes[0] if variable.attributes else {}).items():
        is_shared = isinstance(value, str) and (keys is _UNITS or count == 1)
        texts = [value] * count if is_shared else value
        if "".join(name_words(name)) in keys and isinstance(texts, list) and len(texts) == count:
            return [text.strip() if isinstance(text, str) else "" for text in texts]
    return [""] * count


def _related(variables: FileVariables, signal: Sequence[str]) -> FileVariables:
    """Returns the other variables, less those of another trial or sensor.

    Of several with one name, as `trial1.label` and `trial2.label`, the signal's nearest counts.
    """

    def nearness(name: str) -> int:
        pairs = zip(name.split(".")[:-1], signal[0].split("."), strict=False)
        return sum(1 for _ in itertools.takewhile(lambda pair: pair[0] == pair[1], pairs))

    # For each field, the last and nearest of its variables is left.
    nearest = {name.rpartition(".")[2]: nearness(name) for name in sorted(variables, key=nearness)}
    return {
        name: variable
        for name, variable in variables.items()
        if name not in signal
        and nearness(name) == nearest[name.rpartition(".")[2]]
        and not (_is_rate(name) and not nearness(name) and _is_other_sensor(name))
    }


def _is_other_sensor(name: str) -> bool:
    return bool({"acc", "accel", "imu", "gyro", "force"} & set(name_words(name.rpartition(".")[0])))


def _signal_names(file: SourceFile, variables: FileVariables, wanted: str) -> list[str]:
    """Names the signal's variables: one matrix, or else a vector for each channel."""
    if wanted and "" not in variables:
        inside = {n: one for n, one in variables.items() if f"{n}.".startswith(f"{wanted}.")}
        if not inside:
            raise InputError(
                f"{file} has no variable '{wanted}'; give --variable one of {listing(variables)}."
            )
        variables = {wanted: variables[wanted]} if wanted in variables else inside
    names = _likely_names(file, variables)
    if not any("emg" in name_words(name) for name in names):
        _refuse_if_another_is_far_larger(file, variables, names)
    return names


def _refuse_if_another_is_far_larger(
    file: SourceFile, variables: FileVariables, names: Sequence[str]
) -> None:
    """Refuses the variables `names`, such as a date, where another array is far larger."""
    sizes = {name: math.prod(variable.shape) for name, variable in variables.items()}
    taken = sum(sizes[name] * len(variables[name].dtype.names or "1") for name in names)
    larger = [
        name
        for name, variable in variables.items()
        if name not in names
        and variable.dtype.kind not in "SU"
        # A 3-D array named `trials` may be the signal, whatever its name suggests.
        and _role(name) is not Role.OTHER
        and (_role(name) in (None, Role.EMG) or not _could_be_signal(variable))
        # Pickled objects have no known size, so they outweigh only a tiny signal.
        and (sizes[name] > _FAR_LARGER * taken or (_is_pickled(variable) and taken < _FEW_VALUES))
    ]
    if not larger:
        return
    largest = max(larger, key=lambda name: sizes[name])
    by_size = sorted(sizes, key=lambda name: -sizes[name])
    held = first_few([f"{n} ({'x'.join(map(str, variables[n].shape)) or 1})" for n in by_size], 8)
    if _could_be_signal(variables[largest]):
        raise InputError(f"{file} holds {held}; name the EMG with --variable.")
    raise InputError(
        f"{file} holds {held}, but the largest array, {largest}, cannot be read, since it"
        f" {_obstacle(variables[largest])}; save each recording on its own as samples by channels,"
        " or name another with --variable."
    )


def _is_pickled(variable: FileVariable) -> bool:
    return variable.dtype.hasobject and not variable.nested


def _obstacle(variable: FileVariable) -> str:
    if variable.nested:
        return "is made of cells or of several structs"
    if _is_pickled(variable):
        return "is made of Python objects, which are never unpickled"
    if len(variable.shape) > 2:
        return f"has shape {variable.shape}, with more than two axes"
    return "is not made of real numbers"


def _likely_names(file: SourceFile, variables: FileVariables) -> list[str]:
    usable = [name for name, variable in variables.items() if _could_be_signal(variable)]
    if not usable:
        raise _no_signal(file, variables)
    unclaimed = [name for name in usable if _role(name) in (None, Role.EMG)] or usable
    matrices = [n for n in unclaimed if len(variables[n].shape) == 2 or variables[n].dtype.names]
    rivals = chosen = [name for name in matrices if "emg" in name_words(name)] or matrices
    if not matrices:
        longest = max(variables[name].shape for name in unclaimed)
        chosen = [name for name in unclaimed if variables[name].shape == longest]
        groups = collections.Counter(name.rpartition(".")[0] for name in chosen)
        rivals = [group for group, count in groups.items() if group and count > 1]
        check_channels(file, len(chosen))
    if len(rivals) > 1:
        raise InputError(
            f"{file} holds several signals ({first_few(rivals, 20)}); name the EMG with --variable."
        )
    return chosen


def _role(name: str) -> Role | None:
    return Role.LABEL if name in ("y", "Y") else role_of_name(name.rpartition(".")[2])


def _could_be_signal(variable: FileVariable) -> bool:
    if variable.dtype.hasobject or not all(variable.shape):
        return False
    if variable.dtype.names:
        return len(variable.shape) == 1
    return variable.dtype.kind in _NUMBERS and len(variable.shape) in (1, 2)


def _no_signal(file: SourceFile, variables: FileVariables) -> InputError:
    arrays = [name for name, one in variables.items() if one.dtype.hasobject or one.shape[2:]]
    cause = "holds no array of real numbers"
    if arrays:
        largest = max(arrays, key=lambda name: math.prod(variables[name].shape))
        cause = f"cannot be read, since {largest or 'its array'} {_obstacle(variables[largest])}"
    return InputError(f"{file} {cause}; save each recording on its own, as samples by channels.")


def _load(file: SourceFile, variable: FileVariable) -> np.ndarray:
    # Narrow integers grow to float32.
    check_size(file, math.prod(variable.shape) * max(variable.dtype.itemsize, 4))
    array = variable.load()
    if array.dtype.kind == "c":
        raise InputError(f"{file} holds complex numbers; save the signal as real ones.")
    return array


def _cells(vector: np.ndarray) -> np.ndarray:
    if vector.dtype.kind == "m":
        return vector / np.timedelta64(1, "s")
    return vector if vector.dtype.kind in _NUMBERS else np.char.strip(vector.astype(str))


def _beside(
    file: SourceFile, name: str, variable: FileVariable, rows: int, is_asked: bool
) -> list[Column]:
    """Returns the columns of times, labels or targets that are stored apart from the signal."""
    title, shape = "label" if name in ("y", "Y") and not is_asked else name, variable.shape
    axes = [axis for axis, size in enumerate(shape) if abs(size - rows) <= _MOST_ROWS_MISSING]
    if not axes or shape[2:] or variable.dtype.hasobject:
        size = "x".join(map(str, shape)) or 1
        fault = f"has {size} value(s) in '{name}' for {rows} samples; save one for each sample"
        is_wanted = is_asked or _role(name) is Role.LABEL
        return [Column(np.empty(0), None, title, fault=fault)] if is_wanted else []
    cells = np.moveaxis(_cells(_load(file, variable)), axes[0], -1)
    cells = cells[..., np.minimum(np.arange(rows), shape[axes[0]] - 1)]
    if cells.ndim == 1:
        return [Column(cells, None, title)]
    return [Column(part, None, f"{name} {n}") for n, part in enumerate(cells, start=1)]


def _is_rate(name: str) -> bool:
    words = name_words(name.rpartition(".")[2])
    return bool(words) and "".join(words).removesuffix("hz") in {*_RATES, ""}


def _only_rate(rates: set[float]) -> float:
    return rates.pop() if len(rates) == 1 and 0 < min(rates) < math.inf else 0.0


def _rate(variables: FileVariables) -> float:
    scalars = {n: one for n, one in variables.items() if not one.shape and one.dtype.kind in "fiu"}
    return _only_rate({float(one.load()) for name, one in scalars.items() if _is_rate(name)})

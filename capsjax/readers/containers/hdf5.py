"""HDF5: the layout that OpenSignals saves, or else any arrays."""

import re

from capsjax.readers.arrays import FileVariables, attribute_rate, table_of_variables
from capsjax.readers.containers.common import check_limits, choose
from capsjax.readers.devices.opensignals import kind_of
from capsjax.readers.files import SourceFile
from capsjax.readers.table import Column, Reading, SampleTable
from capsjax.readers.variables import FileVariable, open_variables

# A group for each device. Its `support` group holds only summaries for drawing.
_OPENSIGNALS = re.compile(r"(?P<device>.+)\.(?P<name>raw\.(channel_\d+|nSeq)|digital\.digital_\d+)")
_KINDS = {"nSeq": "counter", "digital": "digital"}


def read_hdf5(file: SourceFile, reading: Reading) -> SampleTable:
    """Reads one OpenSignals device or, from any other file, the arrays as in a .npz file."""
    with open_variables(file) as variables:
        devices: dict[str, dict] = {}
        for name, variable in variables.items():
            match = _OPENSIGNALS.fullmatch(name)
            if match and len(variable.shape) == 1 and "sampling rate" in variable.attributes[2]:
                devices.setdefault(match["device"], {})[match["name"]] = variable
        if not devices:
            return table_of_variables(file, variables, reading, None)
        with_emg = [name for name, own in devices.items() if "EMG" in map(_kind, own.values())]
        device = choose(file, "device", devices, reading.variable, with_emg)
        notes = (f"the signal is device {device}",) if len(devices) > 1 else ()
        return SampleTable(_columns(file, devices[device]), notes=notes)


def _kind(signal: FileVariable) -> str:
    return kind_of(str(signal.attributes[0].get("sensor", "")))


def _columns(file: SourceFile, signals: FileVariables) -> tuple[Column, ...]:
    """Returns a device's columns, in the order of OpenSignals' text files."""
    check_limits(file, len(signals), sum(signal.shape[0] for signal in signals.values()))
    columns = []
    paths = sorted(signals, key=lambda path: ("channel" in path, "nSeq" not in path))
    for i, path in enumerate(paths):
        signal, name = signals[path], path.partition(".")[2]
        kind = _KINDS.get(name.partition("_")[0]) or _kind(signal)
        name, rate = signal.attributes[0].get("label", name), attribute_rate(signal)
        columns.append(Column(signal.load(), i, str(name), kind=kind, rate=rate))
    return tuple(columns)

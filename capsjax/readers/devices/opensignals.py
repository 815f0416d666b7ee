"""OpenSignals text, from BITalino and biosignalsplux: a JSON header with an entry for each device.

The devices' columns stand side by side. Each has a counter and digital pins before its sensors.
"""

import dataclasses
import json
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from capsjax.errors import InputError
from capsjax.readers import rows
from capsjax.readers.devices import blocks
from capsjax.readers.table import SampleTable


def read(text: rows.Text) -> SampleTable | None:
    titles = text.titles
    if not titles or "OpenSignals Text File Format" not in titles[0][:100]:
        return None
    try:
        devices = json.loads(titles[1].strip("#\t ,;"))
        described = [
            (f"{address} {name}" if len(devices) > 1 else name, kind, rate)
            for address in sorted(devices, key=lambda key: devices[key].get("position", 0))
            for name, kind, rate in _columns(devices[address])
        ]
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, OverflowError):
        described = []
    if not described:
        raise InputError(
            f"{text.file} has an OpenSignals header whose list of devices is damaged; export it"
            " again."
        )
    body = text.below(len(titles))
    columns, warnings = blocks.read_block(body, body.dialect(), len(described))
    for i, (name, kind, rate) in enumerate(described):
        columns[i] = dataclasses.replace(columns[i], name=name, kind=kind, rate=rate)
    return SampleTable(tuple(columns), notes=("it is an OpenSignals file",), warnings=warnings)


def _columns(device: Mapping[str, Any]) -> Iterator[tuple[str, str, float]]:
    """Yields the name, kind and rate of each of a device's columns."""
    names, sensors, rate = device["column"], device["sensor"], float(device["sampling rate"])
    labels = device.get("label", [])
    first = len(names) - len(labels or sensors)
    if first < 0 or not 0 < rate < math.inf:
        raise ValueError
    for name in names[:first]:
        yield str(name), "counter" if name == "nSeq" else "digital", rate
    for i, name in enumerate(labels or names[first:]):
        yield str(name), kind_of(sensors[i] if i < len(sensors) else "RAW"), rate


def kind_of(sensor: str) -> str:
    """Spells out a sensor's code, such as EMGBITREV. RAW and CUSTOM say nothing of the signal."""
    sensor = re.sub(r"_?BIT(REV)?$", "", sensor)
    if "EMG" in sensor.upper():
        return "EMG"
    if sensor in ("XYZ", "cACC"):
        return "acc"
    return "RAW" if re.match(r"RAW|CUSTOM|UNKNOWN|$", sensor.upper()) else f"auxiliary {sensor}"

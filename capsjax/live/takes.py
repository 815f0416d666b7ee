"""The folder that `record` fills: a CSV file for each repetition, which `fit` reads unaided."""

import csv
import io
import json
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from capsjax.data import Layout
from capsjax.data.formats.dialect import Dialect
from capsjax.data.formats.electrode_names import Expected
from capsjax.data.formats.roles import Role, role_of_name
from capsjax.data.segment import parse_label
from capsjax.errors import InputError

FORMAT_VERSION = 1
_DEVICE = "recording.json"
_PLAIN_NAME = re.compile(r"\w([\w +-]*\w)?")  # safe in a file's name, and no spreadsheet's formula


def check_gestures(gestures: Sequence[str]) -> None:
    """Refuses names that would not come back from a file as they went in."""
    for name in gestures:
        is_number = Dialect(",").number(name) is not None
        if not _PLAIN_NAME.fullmatch(name) or len(name) > 60 or (is_number and not name.isdigit()):
            raise InputError(
                f"'{name}' cannot name a gesture; use a whole number, or a word that no table takes"
                " for a number or a missing value."
            )
    if len({parse_label(name.casefold()) for name in gestures}) < len(gestures):
        raise InputError("--gestures names a gesture twice; name each once.")


def take_path(folder: Path, gesture: str, repetition: int) -> Path:
    return folder / f"{gesture}_{repetition}.csv"


def earlier_device(folder: Path) -> Expected:
    """Returns what the source of the recordings in `folder` was like, if there are any."""
    if not (folder / _DEVICE).exists():
        if folder.exists() and (not folder.is_dir() or any(folder.glob("[!.]*"))):
            raise InputError(f"{folder} holds something that record did not make; choose another.")
        return Expected()
    try:
        saved = json.loads((folder / _DEVICE).read_text(encoding="utf-8"))
        if saved["format_version"] == FORMAT_VERSION:
            names, units = tuple(saved["names"]), tuple(saved["units"])
            return Expected(int(saved["channels"]), float(saved["rate"]), names, units)
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder / _DEVICE} is damaged; record into another folder.") from error
    raise InputError(f"{folder} was recorded by a newer capsjax; upgrade.")


def save_device(folder: Path, layout: Layout, rate: float) -> None:
    device = {"channels": layout.channels, "names": layout.names, "units": layout.units}
    text = json.dumps({"format_version": FORMAT_VERSION, "rate": rate, **device}, indent=2)
    folder.mkdir(parents=True, exist_ok=True)
    _write_whole(folder / _DEVICE, text + "\n")


def save_take(
    folder: Path, signal: Float[np.ndarray, "time channels"], gesture: str, repetition: int
) -> None:
    """Writes one repetition, from the device that `save_device` has described."""
    device, text = earlier_device(folder), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    text.write(f"# Sampling rate: {device.rate:.10g} Hz\n")
    writer.writerow([*_column_names(device, signal.shape[1]), "gesture", "repetition"])
    writer.writerows([*row, gesture, repetition] for row in signal.astype(str))
    _write_whole(take_path(folder, gesture, repetition), text.getvalue())


def _column_names(device: Expected, channels: int) -> list[str]:
    """The electrodes' own names, unless `fit` would then doubt that they are electrodes."""
    names = list(device.names)
    roles = set(map(role_of_name, names))
    plain = all(re.match(r"[^\W\d]", name) and name.lower() not in "xyz" for name in names)
    if not (plain and roles in ({None}, {Role.EMG}, {Role.BODY})):
        names = [f"EMG {channel + 1}" for channel in range(channels)]
    units = device.units or [""] * channels
    return [f"{n} ({u})" if u and u not in n else n for n, u in zip(names, units, strict=True)]


def _write_whole(path: Path, text: str) -> None:
    """Writes beside `path` and renames, so that an interrupt leaves no half of a file."""
    partial = path.with_name(f".{path.name}")
    partial.write_text(text, encoding="utf-8")
    partial.replace(path)

"""Datasets by name. A new one takes a line here, and a reader if its format is new."""

import collections
import pkgutil
from typing import Any

from capsjax.data.selection import FILE_OPTIONS, Dataset, Recordings, Selection
from capsjax.errors import look_up

_BUILT_IN = {  # the module of each, and its name or class there
    "db1": "ninapro:DB1",
    "db2": "ninapro:DB2",
    "db3": "ninapro:DB3",
    "db4": "ninapro:DB4",
    "db5": "ninapro:DB5",
    "db7": "ninapro:DB7",
    "3dc": "libemg:THREE_DC",
    "ciil": "libemg:CIIL",
    "myo25": "myo:MYO25",
    "longterm": "myo:LONGTERM",
    "myo_readings": "myo_readings:MyoReadings",
    "myodisco": "myodisco:MyoDisCo",
    "unibo": "unibo:UniBo",
    "biopatrec": "biopatrec:BioPatRec",
    "hd65": "hd65:Hd65",
    "capgmyo": "capgmyo:CapgMyo",
    "flexemg": "flexemg:FlexEmg",
    "folder": "folder:Folder",
    "simulated": "simulated:Simulated",
}


class _Datasets(collections.UserDict[str, Any]):
    """Imports a built-in dataset when it is first looked up, so that a study loads only its own."""

    def __getitem__(self, name: str) -> Dataset:
        if isinstance(entry := self.data[name], str):
            found = pkgutil.resolve_name(f"capsjax.data.datasets.{entry}")
            self.data[name] = found() if isinstance(found, type) else found
        return self.data[name]


# The datasets by name. Each has its usual `split`, and `open_recordings` opens it. Add your own
# with `dataset_from`.
DATASETS = _Datasets(_BUILT_IN)


def open_recordings(selection: Selection) -> Recordings:
    """Opens a dataset, downloading it first if the selection has no path.

    Args:
        selection: The dataset's name, where it is, and which subjects and exercises to take.

    Returns:
        The recordings. No signal is parsed until `read` is called for a subject.
    """
    dataset = look_up("dataset", selection.name, DATASETS)
    if dataset is not DATASETS.data["folder"]:
        selection.refuse(*(option for option in FILE_OPTIONS if not hasattr(dataset, option)))
    return dataset.open(selection)

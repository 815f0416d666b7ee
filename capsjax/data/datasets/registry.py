"""Datasets by name. A new one takes a line here, and a reader if its format is new."""

from capsjax.data.datasets import myo, ninapro
from capsjax.data.datasets.biopatrec import BioPatRec
from capsjax.data.datasets.capgmyo import CapgMyo
from capsjax.data.datasets.flexemg import FlexEmg
from capsjax.data.datasets.folder import FILE_OPTIONS, Folder
from capsjax.data.datasets.hd65 import Hd65
from capsjax.data.datasets.myo_readings import MyoReadings
from capsjax.data.datasets.simulated import Simulated
from capsjax.data.datasets.unibo import UniBo
from capsjax.data.selection import Dataset, Recordings, Selection
from capsjax.data.splits import Split
from capsjax.errors import look_up

THREE_DC = Folder(
    pattern="Participant{subject}/{session}/EMG/3dc_EMG_gesture_{repetition}_{gesture}.txt",
    rate=1000.0,
    channels=10,
    gestures=(
        *("neutral", "radial deviation", "flexion", "ulnar deviation", "extension"),
        *("supination", "pronation", "power grip", "open hand", "chuck grip", "pinch"),
    ),
    split=Split(train_sessions=("train",), test_sessions=("test",)),
    url="https://github.com/LibEMG/3DCDataset/archive/HEAD.zip",
)

CIIL = Folder(
    pattern="subject{subject}/{session}/R_{repetition}_C_{gesture}.csv",
    rate=200.0,
    channels=8,
    gestures=("close", "open", "rest", "extension", "flexion"),
    # Named one by one, since two subjects have a stray `trial_0`.
    split=Split(
        train_sessions=("training",), test_sessions=("trial_1", "trial_2", "trial_3", "trial_4")
    ),
    url="https://github.com/LibEMG/CIILData/archive/HEAD.zip",
    part="ElectrodeShift",
)


BUILT_IN_DATASETS: dict[str, Dataset] = {
    "db1": ninapro.DB1,
    "db2": ninapro.DB2,
    "db3": ninapro.DB3,
    "db4": ninapro.DB4,
    "db5": ninapro.DB5,
    "db7": ninapro.DB7,
    "3dc": THREE_DC,
    "ciil": CIIL,
    "myo25": myo.MYO25,
    "longterm": myo.LONGTERM,
    "myo_readings": MyoReadings(),
    "unibo": UniBo(),
    "biopatrec": BioPatRec(),
    "hd65": Hd65(),
    "capgmyo": CapgMyo(),
    "flexemg": FlexEmg(),
    "folder": Folder(),
    "simulated": Simulated(),
}

# The datasets by name. Each has its usual `split`, and `open_recordings` opens it. Add your own
# with `dataset_from`.
DATASETS = dict(BUILT_IN_DATASETS)


def open_recordings(selection: Selection) -> Recordings:
    """Opens a dataset, downloading it first if the selection has no path.

    Args:
        selection: The dataset's name, where it is, and which subjects and exercises to take.

    Returns:
        The recordings. No signal is parsed until `read` is called for a subject.
    """
    dataset = look_up("dataset", selection.name, DATASETS)
    if dataset is not DATASETS["folder"]:
        selection.refuse(*FILE_OPTIONS)
    return dataset.open(selection)

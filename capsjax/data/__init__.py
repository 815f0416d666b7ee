"""Recordings: from files, downloads or the simulator to labelled segments."""

from capsjax.data.registry import DATASETS, open_recordings
from capsjax.data.segment import Layout, Segment
from capsjax.data.simulated_files import write_db2, write_db5, write_hd65
from capsjax.data.simulation import Simulation
from capsjax.data.source import Recordings, Selection
from capsjax.data.splits import Split

__all__ = [
    "DATASETS",
    "Layout",
    "Recordings",
    "Segment",
    "Selection",
    "Simulation",
    "Split",
    "open_recordings",
    "write_db2",
    "write_db5",
    "write_hd65",
]

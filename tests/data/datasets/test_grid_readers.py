"""The high-density readers, on files written to match the datasets' descriptions."""

import shutil

import h5py
import numpy as np
import pytest
import scipy.io

from capsjax import InputError
from capsjax.data import DATASETS, Selection, Simulation, open_recordings, write_hd65

LABELS = np.repeat([0, 7, 0, 7, 0, 7, 65], 10)
REPETITIONS = np.repeat([1, 1, 1, 2, 2, 2, 1], 10)  # the second repetition was recorded twice


def write_mat73(path, **changes):
    """Arrays are given as MATLAB shows them. Row 3, column 6 of the flexors holds the time."""
    flexors = np.zeros((70, 8, 8))
    flexors[:, 2, 5] = np.arange(70)
    arrays = {"emg_extensors": np.zeros((70, 8, 8)), "emg_flexors": flexors}
    arrays |= {"adjusted_class": LABELS[:, None], "adjusted_repetition": REPETITIONS[:, None]}
    with h5py.File(path, "w", userblock_size=512) as root:
        for name, array in (arrays | changes).items():
            if array is not None:
                root[name] = array.T if isinstance(array, np.ndarray) else array


def marked(segment):
    """The (grid, row, column) of each channel that is not zero."""
    return np.argwhere(segment.signal[-1][np.array(segment.layout.grids)]).tolist()


def test_hd65_is_cut_by_its_labels_and_keeps_its_geometry(tmp_path):
    write_mat73(tmp_path / "s12.mat")
    recordings = open_recordings(Selection("hd65", str(tmp_path)))
    segments = recordings.read(12)
    assert [(s.gesture, s.repetition) for s in segments] == [(7, 1), (7, 2), (7, 2), (65, 1)]
    assert [len(subset) for subset in DATASETS["hd65"].split(segments)] == [2, 2]
    assert marked(segments[0]) == [[1, 2, 5]] and not segments[0].simulated
    starts = recordings.read_starts(12, 2.0)
    assert [s.signal.sum(axis=1).tolist() for s in starts[:2]] == [
        [10, 11, 12, 13],
        [30, 31, 32, 33],
    ]


def test_the_corrupt_subject_is_read_only_when_named(tmp_path):
    write_mat73(tmp_path / "s4.mat")
    (tmp_path / "s5.mat").write_bytes(b"junk")
    assert open_recordings(Selection("hd65", str(tmp_path))).subjects == (4,)
    with pytest.raises(InputError, match=r"s5\.mat is truncated, damaged"):
        open_recordings(Selection("hd65", str(tmp_path), (5,))).read(5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"emg_flexors": None}, "no numeric 'emg_flexors'"),
        ({"emg_flexors": h5py.ExternalLink("s2.mat", "emg_flexors")}, "no numeric 'emg_flexors'"),
        ({"emg_flexors": np.zeros((70, 64))}, "8x8 grid"),
        ({"adjusted_class": LABELS[:50]}, "50 labels"),
        ({"adjusted_class": 2 * LABELS}, "outside 1 to 65"),
        ({"adjusted_class": 0 * LABELS}, "no gestures"),
    ],
)
def test_a_wrong_hd65_file_is_refused(tmp_path, changes, message):
    write_mat73(tmp_path / "s1.mat", **changes)
    write_mat73(tmp_path / "s2.mat")
    with pytest.raises(InputError, match=message):
        open_recordings(Selection("hd65", str(tmp_path))).read(1)


def test_hd65_in_an_archive_must_be_extracted(tmp_path):
    (tmp_path / "loose").mkdir()
    write_mat73(tmp_path / "loose/s1.mat")
    archive = shutil.make_archive(str(tmp_path / "all"), "zip", tmp_path / "loose")
    with pytest.raises(InputError, match="extract it"):
        open_recordings(Selection("hd65", archive)).read(1)
    assert len(open_recordings(Selection("hd65", str(tmp_path))).read(1)) == 4


@pytest.mark.parametrize("name", ["hd65", "capgmyo"])
def test_without_a_path_the_user_is_told_where_to_go(name):
    with pytest.raises(InputError, match=r"doi\.org/10\.6084"):
        open_recordings(Selection(name))


def test_simulated_hd65_files_read_back_as_they_were_simulated(tmp_path):
    simulation = Simulation(1, 2, 2, rate=2048.0, hold_ms=100, rest_ms=20, grids=(2, 8, 8))
    (path,) = write_hd65(tmp_path, simulation)
    assert scipy.io.matlab.matfile_version(str(path)) == (2, 0)
    read = open_recordings(Selection("hd65", str(path))).read(1)
    for ours, made in zip(read, simulation.segments(1), strict=True):
        np.testing.assert_array_equal(ours.signal, made.signal)
        assert ours.simulated and ours.layout == made.layout
        assert (ours.gesture, ours.repetition) == (made.gesture, made.repetition)
    with pytest.raises(InputError, match="already exists"):
        write_hd65(tmp_path, simulation)


def test_simulated_neighbours_on_a_grid_hear_more_alike_than_far_ones():
    segments = Simulation(1, 4, 1, hold_ms=1000, grids=(1, 8, 8)).segments(1)
    alike = np.corrcoef(np.concatenate([s.signal for s in segments]).T)
    assert np.diagonal(alike, 8).mean() > np.diagonal(alike, 56).mean() + 0.05


def test_capgmyo_keeps_its_geometry_through_the_store(tmp_path):
    data = np.zeros((1000, 128))
    data[:, 19] = 1
    for name in ("003-008-001", "003-008-010", "003-100-001", "003-101-001"):
        scipy.io.savemat(tmp_path / f"{name}.mat", {"data": data})
    segments = open_recordings(Selection("capgmyo", str(tmp_path))).read(3)
    train, test = DATASETS["capgmyo"].split(segments)
    assert [(s.gesture, s.repetition) for s in (*train, *test)] == [(8, 1), (8, 10)]
    assert np.shape(train[0].layout.grids) == (1, 8, 16) and marked(train[0]) == [[0, 3, 2]]
    scipy.io.savemat(tmp_path / "003-001-001.mat", {"data": data.T})
    with pytest.raises(InputError, match="128 columns"):
        open_recordings(Selection("capgmyo", str(tmp_path))).read(3)


@pytest.mark.parametrize(("channel", "place"), [(29, [0, 0]), (4, [7, 3]), (61, [8, 3])])
def test_flexemg_keeps_its_geometry(tmp_path, channel, place):
    raw = np.zeros((28000, 96), np.uint16)
    raw[:, channel - 1] = 1
    (folder := tmp_path / "001-Session1Train").mkdir()
    settings = {"lsbmV": 1.0, "sequence": [1, 2, 3, 4]}
    scipy.io.savemat(folder / "001-001.mat", {"raw": raw, "p": settings})
    assert marked(open_recordings(Selection("flexemg", str(tmp_path))).read(1)[0]) == [[0, *place]]

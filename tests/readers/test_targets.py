import numpy as np
import pytest
import scipy.io

from capsjax import InputError
from capsjax.cli import main
from capsjax.data import Reading, Selection, open_recordings, read_segments
from capsjax.live.line_sources import LineSource
from capsjax.readers.electrode_names import Expected
from capsjax.readers.signals import read_signal
from tests.readers.test_own_files import EMG, GESTURES, N, mat73, saved, text, write

# The first climbs as a clock does, and the second is named as labels are.
ANGLES = np.c_[N / 8, np.sin(N / 30).round(3), np.cos(N / 50).round(3)]
HEADER = "a,b,c,d,thumb,pose 1,pose 2\n"
EQUAL = {"rtol": 1e-6}


@pytest.mark.parametrize("delimiter", ",;\t")
def test_targets_are_cut_with_the_signal_and_keep_their_empty_cells(tmp_path, delimiter):
    angles = ANGLES.copy()
    angles[:3] = angles[50:380, 2] = angles[-1] = np.nan
    table = "time,trial," + HEADER + text(N / 200 + (N >= 300), N // 200, EMG, angles)
    write(tmp_path / "a.csv", table.replace("nan", "").replace(",", delimiter))
    segments = read_segments(tmp_path, Reading(targets=("pose 2", "7-8")))
    found = [(s.gesture, s.repetition, len(s.signal), len(s.targets), s.rate) for s in segments]
    assert found == [("unlabelled", r, n, n, 200) for r, n in ((0, 200), (1, 100), (1, 100))]
    assert segments[0].target_names == ("pose 2", "thumb", "pose 1")
    np.testing.assert_allclose(np.vstack([s.signal for s in segments]), EMG, **EQUAL)
    targets = np.vstack([s.targets for s in segments])
    np.testing.assert_allclose(targets, angles[:, [2, 0, 1]], **EQUAL)
    assert targets.dtype == np.float32


ARRAYS = {
    "a.npz": saved(np.savez, data=EMG, angles=ANGLES, y=GESTURES),
    "a.mat": saved(scipy.io.savemat, {"data": EMG, "angles": ANGLES.T, "label": GESTURES}),
    "b.mat": mat73(data=EMG, angles=ANGLES, label=GESTURES),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_a_variable_holds_the_targets_of_a_study(tmp_path, name):
    file = write(tmp_path / name, ARRAYS[name])
    segments = open_recordings(Selection("folder", str(file), rate=200, targets=("angles",))).read(
        1
    )
    assert [s.gesture for s in segments] == [0, 1, 0, 2]
    names = segments[0].target_names
    assert names == ("angles 1", "angles 2", "angles 3")
    np.testing.assert_allclose(np.vstack([s.targets for s in segments]), ANGLES, **EQUAL)
    one = read_signal(file, Reading(targets=("angles 2",)))
    np.testing.assert_allclose(one.targets, ANGLES[:, 1:2], **EQUAL)
    unasked = read_signal(file, Reading(), Expected(4, targets=names))
    np.testing.assert_allclose(unasked.samples, EMG, **EQUAL)


@pytest.mark.parametrize("header", ["thumb,pose 1,x,a,b,c,d\n", ""])
def test_a_decoders_targets_are_ignored_and_may_be_absent(tmp_path, header):
    whole = write(tmp_path / "whole.csv", header + text(ANGLES, EMG))
    bare = write(tmp_path / "bare.csv", header[15:] + text(EMG))
    expected = Expected(4, 200, targets=read_signal(whole, Reading(targets=("1-3",))).target_names)
    for file in (whole, bare):
        signal = read_signal(file, Reading(), expected)
        (chunk,) = LineSource(iter([file.read()]), Reading(), expected)
        np.testing.assert_allclose([signal.samples, chunk.samples], [EMG, EMG], **EQUAL)
        assert signal.targets is None


def test_inspect_names_the_targets_and_a_joint_is_no_label(tmp_path, capsys):
    file = write(tmp_path / "a.csv", HEADER + text(EMG, ANGLES))
    assert main(["inspect", str(file), "--rate=200", "--targets=thumb,6"]) == 0
    assert "the targets are thumb, pose 1\n" in capsys.readouterr().out


TABLE = HEADER + text(EMG, ANGLES)
REFUSED = {
    "no column 'wrist' .*--targets": ("a.csv", TABLE, {"targets": ("wrist",)}),
    "thumb. is named twice": ("a.csv", TABLE, {"targets": (5, "thumb")}),
    "or a target; leave it out": ("a.csv", TABLE, {"targets": ("5-7",), "columns": ("1-5",)}),
    "'oops' on line 10": ("a.csv", TABLE.replace(",1.0,0.2", ",oops,0.2"), {"targets": ("5-7",)}),
    "not whole.*--targets": ("a.csv", text(EMG), {"label_column": 4}),
    "40x3 value.* 'glove' for 400": (
        "a.npz",
        saved(np.savez, emg=EMG, glove=ANGLES[:40]),
        {"targets": ("glove",)},
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_a_target_or_a_label_is_refused(tmp_path, message):
    name, content, options = REFUSED[message]
    write(tmp_path / name, content)
    with pytest.raises(InputError, match=message):
        read_segments(tmp_path, Reading(200, **options))

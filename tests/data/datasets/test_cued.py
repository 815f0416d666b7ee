"""DB1, UniBo-INAIL, BioPatRec and Myo Readings: made-up files in their formats, and real ones."""

import zipfile

import numpy as np
import pytest
import scipy.io

from capsjax import InputError
from capsjax.data import DATASETS, Selection, open_recordings
from capsjax.data.datasets.biopatrec import BioPatRec


def opened(name, path, **fields):
    return open_recordings(Selection(name, str(path), **fields))


def ramp(samples, channels):
    return np.arange(samples)[:, None] + np.arange(channels) / 16


def spans(segments):
    return [(s.gesture, s.repetition, int(s.signal[0, 0]), len(s.signal)) for s in segments]


def test_db1_names_its_files_otherwise_and_restarts_its_labels(tmp_path):
    labels = np.repeat([0, 1, 0, 1, 0, 17], 50)[:, None]
    variables = {"emg": ramp(300, 10), "restimulus": labels, "rerepetition": 0 * labels}
    scipy.io.savemat(tmp_path / "S3_A1_E2.mat", variables)
    segments = opened("db1", tmp_path).read(3)
    assert spans(segments) == [(13, 1, 50, 50), (13, 2, 150, 50), (29, 1, 250, 50)]
    assert segments[0].rate == 100
    with pytest.raises(InputError, match=r"named like S1_E1_A1\.mat"):
        opened("db5", tmp_path)


def test_unibo_offers_days_and_postures_as_sessions(tmp_path):
    labels = np.repeat([1, 6, 1, 6, 1], 100)[:, None]
    for day, posture in ((1, 1), (2, 3)):
        path = tmp_path / f"user_7_day_{day}_posture_{posture}.mat"
        scipy.io.savemat(path, {"emg": ramp(500, 4), "relabel": labels, "label": 0 * labels})
    later = [s for s in opened("unibo", tmp_path).read(7) if s.session == "day2_posture3"]
    assert spans(later) == [(1, 1, 0, 100), (6, 1, 100, 100), (1, 2, 200, 100), (6, 2, 300, 100)]
    assert later[0].conditions == {"day": 2, "posture": 3} and not later[0].layout.rings
    scipy.io.savemat(path, {"emg": ramp(500, 3), "relabel": labels})
    with pytest.raises(InputError, match="lacks an 'emg' of 4 channels"):
        opened("unibo", tmp_path).read(7)


def test_biopatrec_keeps_the_middle_of_each_contraction_by_the_movements_names(tmp_path):
    names = np.array([name.title() for _, name in BioPatRec.gestures][::-1], object)
    signals = np.repeat(ramp(1800, 4)[..., None], 10, axis=2)
    session = {"sF": 100, "cT": 3, "rT": 3, "nR": 3, "mov": names, "tdata": signals}
    (path := tmp_path / "10mov4chForearmUntargeted").mkdir()
    scipy.io.savemat(path / "4.mat", {"recSession": session})
    segments = opened("biopatrec", tmp_path).read(4)
    assert spans(segments[:3]) == [(10, 1, 45, 210), (10, 2, 645, 210), (10, 3, 1245, 210)]
    scipy.io.savemat(path / "4.mat", {"recSession": session | {"tdata": signals[:900]}})
    with pytest.raises(InputError, match="not BioPatRec's ten movements"):
        opened("biopatrec", tmp_path).read(4)


def test_myo_readings_survives_its_published_quirks(tmp_path, caplog):
    signal = np.random.default_rng(0).integers(-99, 99, (2000, 8))
    lines = [", ".join(map(str, row)) for row in np.c_[signal, np.repeat([0, 2, 0, 2], 500)]]
    lines.insert(100, "4, 2, 1, 0, -1, 0, 0, 0, 00, 3, 2, 0, 1, 1, -1, 0, 0")
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for folder in ("right_hand/11-1", "right_hand/11-3", "right_hand/22-1", "left_hand/33-1"):
            archive.writestr(f"top/_readings_{folder}/3.txt", "\n".join(lines))
    recordings = opened("myo_readings", tmp_path)
    assert recordings.subjects == (11,) and "Subject 22 lacks session 1 or 3" in caplog.text
    train, _ = DATASETS["myo_readings"].split(recordings.read(11))
    assert [(s.gesture, s.repetition) for s in train] == [(0, 1), (3, 1), (0, 2), (3, 2)]
    np.testing.assert_array_equal(train[1].signal, signal[700:1000])
    assert opened("myo_readings", tmp_path, subjects=(22,)).subjects == (22,)


@pytest.mark.parametrize(
    ("name", "subject", "counts", "gestures"),
    [
        ("db1", 1, (84, 36), 12),
        ("unibo", 2, (50, 50), 6),
        ("biopatrec", 3, (20, 10), 10),
        ("myo_readings", 19999, (85, 85), 8),
    ],
)
def test_real_files_give_their_usual_split(real_recordings, name, subject, counts, gestures):
    sets = DATASETS[name].split(opened(name, real_recordings).read(subject))
    assert tuple(map(len, sets)) == counts
    assert {len({segment.gesture for segment in segments}) for segments in sets} == {gestures}

"""Files that could be misread without a word. Each is read rightly, or its cause is named."""

import numpy as np
import pytest

from capsjax import InputError
from capsjax.data import Reading, Selection, open_recordings, read_segments
from tests.readers.test_own_files import EMG, GESTURES, N, saved, text, write


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize("pattern", ["{gesture}_{repetition}.csv", "{gesture}_*.csv"])
def test_recordings_that_miss_the_pattern_are_counted_and_one_is_named(tmp_path, caplog, pattern):
    for name in ("fist_1.csv", "open_1.csv", "a.txt", "pinch-1.csv", "prompt.wav", "photo.jpg"):
        write(tmp_path / name, text(EMG))
    write(tmp_path / "README.txt", "Three takes.")
    assert len(read_segments(tmp_path, Reading(200, pattern))) == 2
    open_recordings(Selection("folder", str(tmp_path), pattern=pattern, rate=200))
    in_files, in_study = warnings(caplog)
    assert in_files == in_study
    assert "2 other recording" in in_files and "pinch-1.csv" in in_files


BYTES = (10 * EMG).astype(int)
NOISE = np.random.default_rng(0).normal(size=(60, 50)).round(2)


def endings(*words):
    return ",".join(f"Pod{n}{word}" for word in words for n in (1, 2)) + "\n"


DOUBTFUL = {
    "signed bytes": (text(BYTES % 256), None),
    "may be a trial": (text(NOISE), {"channels_in": "columns"}),
    "column 5 is always 3;": (text(EMG, [3] * 400), {"label_column": 5}),
    "REST, FIST, OPEN": (
        endings("REST", "FIST", "OPEN") + text(NOISE[:, :6]),
        {"columns": ["1-6"]},
    ),
}


@pytest.mark.parametrize("cause", DOUBTFUL)
def test_a_doubt_is_named_until_an_option_settles_it(tmp_path, caplog, cause):
    content, remedy = DOUBTFUL[cause]
    write(tmp_path / "a.csv", content)
    read_segments(tmp_path, Reading(200))
    if remedy:
        read_segments(tmp_path, Reading(200, **remedy))
    (warning,) = warnings(caplog)
    assert cause in warning


PLAIN = {
    "bytes that are offset and clipped": text((128 + 4 * BYTES).clip(0, 255)),
    "envelopes that fill a byte": text((400 * np.sin(N / 20)[:, None] + BYTES).clip(0, 255) // 1),
    "a dead last electrode": text(EMG, 0 * N),
    "two arms": endings("left", "right") + text(EMG),
}


@pytest.mark.parametrize("name", PLAIN)
def test_honest_tables_raise_no_doubt(tmp_path, caplog, name):
    read_segments(write(tmp_path / "a.csv", PLAIN[name]).path, Reading(200))
    assert not warnings(caplog)


PULSES = np.where(N % 100, 0, 1 + N // 200)
MUSCLES = "Soleus,Tibialis,EMG Peroneus,Vastus,Ankle\n" + text(EMG, np.sin(N / 30).round(3))
REFUSED = {
    "has 430 value.* in 'label' for 400": saved(np.savez, emg=EMG, label=np.zeros(430)),
    "marks only onsets": "a,b,c,d,label\n" + text(EMG, PULSES),
    "only onsets, of one": "a,b,c,d,label\n" + text(EMG, np.where(PULSES, "fist", "")),
    "columns 1-4 to leave": MUSCLES,
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_names_the_true_cause(tmp_path, message):
    content = REFUSED[message]
    file = write(tmp_path / ("a.npz" if isinstance(content, bytes) else "a.csv"), content)
    with pytest.raises(InputError, match=message):
        open_recordings(Selection("folder", str(file), rate=200)).read(1)


def test_a_quoted_cell_may_hold_a_line_break(tmp_path):
    labels = np.array(['"open\r\nhand"', "fist", '"thumb\n\nup"'])[GESTURES]
    table = '"a\n(mV)","b\n(mV)",c,d,label\n' + text(EMG, labels)
    segments = read_segments(write(tmp_path / "a.csv", table).path, Reading(200))
    assert [s.gesture for s in segments] == ["open hand", "fist", "open hand", "thumb up"]
    assert segments[0].layout.names[:2] == ("a (mV)", "b (mV)")
    np.testing.assert_allclose(np.vstack([s.signal for s in segments]), EMG, rtol=1e-6)
    write(tmp_path / "a.csv", table + "1,2\n" + text(EMG, labels))
    with pytest.raises(InputError, match=f"on line {table.count(chr(10)) + 1} "):
        read_segments(tmp_path, Reading(200))

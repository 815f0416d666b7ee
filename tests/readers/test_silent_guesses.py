"""Files that could be misread without a word. Each is read rightly, or its cause is named."""

import pytest

from capsjax.data import Reading, Selection, open_recordings, read_segments
from tests.readers.test_own_files import EMG, text, write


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

import numpy as np
import pytest
import scipy.io

from capsjax import InputError
from capsjax.data import DATASETS, Selection, open_recordings


def write(path, rows=28000, **settings):
    """Every count is the number of its row."""
    path.parent.mkdir(parents=True, exist_ok=True)
    raw = np.tile(np.arange(rows, dtype=np.uint16)[:, None], (1, 96))
    scipy.io.savemat(path, {"raw": raw, "p": {"lsbmV": 0.5, "sequence": [3, 1, 4, 2]} | settings})


def test_a_trial_is_cut_into_the_middles_of_its_five_blocks(tmp_path):
    write(tmp_path / "data/002-Session1Test/002-010.mat")
    segments = open_recordings(Selection("flexemg", str(tmp_path))).read(2)
    assert [s.gesture for s in segments] == [0, 3, 1, 4, 2]
    assert [s.signal[0, 0] for s in segments] == [500, 3000, 5500, 8000, 10500]
    assert {(s.session, s.repetition, s.rate, s.signal.shape) for s in segments} == {
        ("Session1Test", 10, 1000, (3000, 64))
    }


@pytest.mark.parametrize(
    ("fault", "message"),
    [({"rows": 900}, "needs 24000 rows"), ({"sequence": [7]}, "1 to 4"), ({"lsbmV": []}, "lacks")],
)
def test_a_wrong_file_is_refused(tmp_path, fault, message):
    write(tmp_path / "001-Session1Train/001-001.mat", **fault)
    with pytest.raises(InputError, match=message):
        open_recordings(Selection("flexemg", str(tmp_path))).read(1)


@pytest.mark.slow
def test_real_recordings(real_recordings):
    segments = open_recordings(Selection("flexemg", str(real_recordings))).read(2)
    assert [len(subset) for subset in DATASETS["flexemg"].split(segments)] == [50, 50]
    published = scipy.io.loadmat(next(real_recordings.rglob("arraymap.mat")))["arraymap"]
    np.testing.assert_array_equal(segments[0].layout.grids, [published - 1])

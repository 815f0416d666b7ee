"""Events as gestures, notes and stretches of a protocol, in a file or in BIDS's side tables."""

import zipfile

import edfio
import numpy as np
import pytest

from capsjax import InputError
from capsjax.data import Reading, Selection, open_recordings, read_segments

RATE = 100
SAMPLES = np.random.default_rng(0).integers(-999, 999, (3, 12 * RATE)).astype(np.int16)


def write_edf(path, events=(), names=("FCR", "ECR")):
    signals = [
        edfio.EdfSignal.from_digital(x, RATE, label=name, physical_range=(-32768, 32767))
        for x, name in zip(SAMPLES, names, strict=False)
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    edfio.Edf(signals, annotations=[edfio.EdfAnnotation(*event) for event in events]).write(path)
    return path


def spans(segments):
    """Each segment's gesture, start and end in seconds, found from its samples."""
    text = SAMPLES[0].tobytes()
    starts = [text.index(s.signal[:, 0].astype(np.int16).tobytes()) // 2 for s in segments]
    return ", ".join(
        f"{s.gesture} {start / RATE:g}-{(start + len(s.signal)) / RATE:g}"
        for s, start in zip(segments, starts, strict=True)
    )


def events_of(text):
    """`fist@1+4` starts at 1 s and lasts 4 s."""
    for item in text.split(", "):
        label, _, times = item.partition("@")
        start, _, duration = times.partition("+")
        yield float(start), float(duration) if duration else None, label


@pytest.mark.parametrize(
    ("events", "gestures", "warning"),
    [
        ("fist@1, rest@5, stop@7, open@9", "fist 1-5, rest 5-7, open 9-12", ""),
        ("fist_start@1, fist_end@3, open_start@5, open_end@6", "fist 1-3, open 5-6", ""),
        ("fist@1, stop@3, open@3", "fist 1-3, open 3-12", ""),
        ("fist@-1+3, open@11+5", "fist 0-2, open 11-12", ""),
        ("fist@1+2, fist@3+2", "fist 1-3, fist 3-5", ""),
        ("fist@1, fist@3", "fist 1-3, fist 3-12", ""),
        ("fist@1, fist@1.2, fist@1.4, end@2", "fist 1-2", ""),
        ("fist@1+2, fist@1+2", "fist 1-3", ""),
        ("stop@1+2, push off@3+2, hold on@5+1", "stop 1-3, push off 3-5, hold on 5-6", ""),
        ("strike@1, push off@3", "strike 1-3", "'push off' have no duration"),
        ("fist@1+4, cough@2", "fist 1-5", "'cough' fall within"),
        ("fist@1+4, cough@2+0.5", "fist 1-5", "'cough' fall within"),
        ("fist@1+4, cough@1", "fist 1-5", "'cough' fall within"),
        ("fist_start@1, cough@2, fist_end@5", "fist 1-5", "'cough' fall within"),
        ("fist@1, cough@2, stop@5", "fist 1-2, cough 2-5", "'cough' come before a gesture's end"),
        ("fist@1+4, cough@11", "fist 1-5, cough 11-12", "'cough' have no duration"),
        ("a@0, ow@1, b@2, a@4, b@6", "a 0-1, ow 1-2, b 2-4, a 4-6, b 6-12", "'ow' come only once"),
        ("fist@1, trial 1@1, wave@5, trial 2@5.01", "fist 1-5, wave 5-12", "'trial 1', 'trial 2'"),
        ("fist@1+4, trial 1@1+4", "fist 1-5", "'trial 1' span other"),
        ("trial 1@1+4, fist@2", "fist 2-5", "'trial 1' span other"),
        ("arm up@0+9, fist@0+3, open@4+3", "fist 0-3, open 4-7", "'arm up' span other"),
        ("all@0+9, a@1, b@2, a@3, b@4", "a 1-2, b 2-3, a 3-4, b 4-9", "'all' span other"),
        ("fist@1, 7@1", "fist 1-12", "'7' fall within"),
        ("rest@0, fist@1, left@1, open@5", "rest 0-1, open 5-12", "'fist', 'left' start together"),
        ("fist@1+4, open@4+4", "fist 1-4, open 4-8", "'fist' are cut short"),
        ("fist@1+4, open@4000+4", "fist 1-5", "'open' start after the last sample"),
    ],
)
def test_events_are_read_as_meant_or_named_in_a_warning(
    tmp_path, caplog, events, gestures, warning
):
    path = write_edf(tmp_path / "a.edf", events_of(events))
    assert spans(read_segments(path, Reading())) == gestures
    warnings = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    assert [warning in said for said in warnings] == [True] * bool(warning)


def test_exclude_settles_a_tie(tmp_path, caplog):
    path = write_edf(tmp_path / "a.edf", events_of("fist@1+2, left@1+2, fist@3+2, left@3+2"))
    with pytest.raises(InputError, match=r"'fist', 'left' start together.*exclude"):
        open_recordings(Selection("folder", str(path))).read(1)
    segments = read_segments(path, Reading(exclude=("left",)))
    assert (spans(segments), [s.repetition for s in segments]) == ("fist 1-3, fist 3-5", [1, 2])
    assert "left" not in caplog.text.replace(str(path), "")


def write_table(path, *rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(row.replace(" ", "\t") + "\r\n" for row in rows), "utf-8-sig")


@pytest.fixture
def dataset(tmp_path):
    """The events are inherited from the root, and the channels' types from the subject."""
    root = tmp_path / "dataset"
    folder = root / "sub-01/ses-a/emg"
    recording = "sub-01_ses-a_task-grips_run-1_emg.edf"
    write_edf(folder / recording, [(0, 12, "own")], ("FCR", "EMG ref", "ECR"))
    write_edf(root / "derivatives/filtered/sub-01/ses-a/emg" / recording)
    write_edf(root / "sub-01/ses-a/eeg/sub-01_ses-a_task-grips_eeg.edf")
    events = ("1 2 fist 1.0", "3 n/a n/a n/a", "4 1.5 open 2.0")
    write_table(root / "task-grips_events.tsv", "onset duration trial_type value", *events)
    channels = "name\ttype\tstatus\nECR\tEMG\tbad\nFCR\tEMG\tgood\nEMG ref\tREF\tgood"
    (root / "sub-01/sub-01_channels.tsv").write_text(channels)
    write_table(folder / "sub-01_ses-a_task-grips_run-2_events.tsv", "onset duration", "0 1")
    for name in ("participants.tsv", "sub-01/sub-01_sessions.tsv", "sourcedata/raw.csv"):
        write_table(root / name, "id age", "one 30")
    (folder / recording).with_suffix(".json").write_text("{}")
    return root


@pytest.mark.parametrize("pattern", ["", "sub-{subject}_ses-{session}_*"])
def test_bids_gives_its_emg_with_the_events_and_types_that_it_inherits(dataset, caplog, pattern):
    with zipfile.ZipFile(archive := dataset.with_suffix(".zip"), "w") as zipped:
        for path in dataset.rglob("*"):
            zipped.write(path, path.relative_to(dataset.parent))
    for path in (dataset, archive):
        segments = read_segments(path, Reading(pattern=pattern))
        assert spans(segments) == "fist 1-3, open 4-5.5"
        assert segments[0].layout.names == ("FCR", "ECR")
    assert "marks column 3 (ECR) as bad" in caplog.text


def test_label_column_names_another_column_of_bids_events(dataset):
    assert spans(read_segments(dataset, Reading(label_column="value"))) == "1 1-3, 2 4-5.5"


def test_bids_takes_the_value_where_the_trial_type_never_changes(dataset):
    rows = ("onset duration trial_type value", "1 2 cue 7", "4 1 cue 8")
    write_table(dataset / "task-grips_events.tsv", *rows)
    assert spans(read_segments(dataset, Reading())) == "7 1-3, 8 4-5"


def test_a_study_sees_the_nearest_events_and_any_change_to_them(dataset):
    nearer = dataset / "sub-01/ses-a/emg/sub-01_ses-a_task-grips_events.tsv"
    for gesture in ("point", "pinch"):
        write_table(nearer, "onset duration trial_type", f"2 1 {gesture}")
        assert spans(open_recordings(Selection("folder", str(dataset))).read(1)) == f"{gesture} 2-3"


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (("onset duration trial_type", "1,5 1 fist"), "the onset '1,5' on line 2"),
        (("onset,duration,trial_type", "1,1,fist"), "no column 'onset'"),
        (("onset duration grip arm", "1 1 fist left"), "label_column one of grip, arm"),
    ],
)
def test_unusable_bids_events_are_refused_with_the_cause(dataset, rows, message):
    write_table(dataset / "task-grips_events.tsv", *rows)
    write_edf(next(dataset.glob("sub-01/*/emg/*.edf")))
    with pytest.raises(InputError, match=message):
        open_recordings(Selection("folder", str(dataset))).read(1)

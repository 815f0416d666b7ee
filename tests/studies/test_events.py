import numpy as np
import pandas as pd
import pytest

from capsjax import InputError, decoder
from capsjax.config import load_config
from capsjax.data import DATASETS, Layout, Segment, Selection, Split, dataset_from, open_recordings
from capsjax.studies import STUDIES, run_study, summarise
from capsjax.studies.core.dry_run import planned_jobs
from tests.helpers.motion import RATE, everyday, take


def read(subject):
    ring = Layout.ring(4)
    for n, (day, repetition, gesture) in enumerate(np.ndindex(2, 3, 3)):
        gesture = (0, 1, "rest")[gesture]
        yield Segment(
            take(gesture, 99 * subject + n), RATE, subject, f"day{day}", gesture, repetition, ring
        )
    yield Segment(everyday(subject), RATE, subject, "", "everyday", "walk", ring)


@pytest.fixture
def config(monkeypatch):
    split = Split(train_sessions=("day0",), test_sessions=("day1",))
    monkeypatch.setitem(DATASETS, "brief", dataset_from(read, range(1, 5), split))
    flags = {"train.steps": "150", "train.batch_size": "6", "train.stretch": "32", "own_steps": "1"}
    flags |= {"train.augment": "", "train.learning_rate": "0.02"}
    flags |= {"tuning.steps": "5", "repetitions": "2", "validation_folds": "2"}
    return load_config("events:data=brief", flags | {"model.units": "12", "model.dense": "12"})


def test_nothing_of_a_folds_people_but_their_few_takes_trains_or_validates(config):
    jobs = planned_jobs(STUDIES["events"](config))
    first = [job for job in jobs if "fold_1" in job.name]
    assert len(first) == 5 + 2 * 3
    for job in first:
        theirs = {(s.session, s.repetition) for s in (*job.train, *job.scaled_by) if s.subject < 3}
        if job.name.startswith("validation"):
            assert not theirs and all(s.subject > 2 and s.gesture == "everyday" for s in job.test)
        else:
            assert theirs == (set() if job.model.name == "others" else {("day0", 0), ("day0", 1)})


def test_the_study_reports_and_exports_decoders_that_decide_as_it_did(config, tmp_path):
    config.export = True
    results = run_study(config, tmp_path)
    means = results.groupby("model")[["right", "false_per_minute", "delay_ms"]].mean()
    assert means.right.own < 0.5 < means.right.others and 0 < means.delay_ms.tuned < 600
    assert "false_per_minute" in summarise(config, results)
    references = pd.read_csv(tmp_path / "reference.csv").groupby("model")
    assert references.right.mean().whole_gesture == 1
    assert references.right.mean().window_steady > 0.5
    assert "walk" in (tmp_path / "report.html").read_text()

    row = results.query("model == 'tuned' and subject == 1").iloc[0]
    worn = decoder.load(tmp_path / "decoders/fold_1/tuned/subject_1")
    (person, *_) = STUDIES["events"](config).subjects
    events = worn.predict(np.concatenate([s.signal for s in person.test]))
    decided = [[e.gesture for e in events if 2 * n < e.time_s <= 2 * n + 2] for n in range(9)]
    right = [
        own == [s.gesture]
        for own, s in zip(decided, person.test, strict=False)
        if s.gesture != "rest"
    ]
    assert (worn.threshold, np.mean(right)) == pytest.approx((row.threshold, row.right))


@pytest.mark.parametrize(
    ("field", "value", "cause"),
    [("background", "chores", "no everyday activity"), ("folds", 5, "cannot be divided into 5")],
)
def test_a_study_that_cannot_run_says_why(config, field, value, cause):
    config[field] = value
    with pytest.raises(InputError, match=cause):
        STUDIES["events"](config)


def test_myodisco_is_read_with_its_everyday_activity(real_recordings):
    segments = open_recordings(Selection("myodisco", str(real_recordings))).read(1)
    sessions = pd.Series(segment.session for segment in segments).value_counts().to_dict()
    assert sessions == {"day1": 200, "day2": 100, "everyday": 5}
    (other,) = (segment.signal for segment in segments if segment.repetition == "other")
    assert other.shape == (24152, 8) and abs(other).max() <= 128  # and so holds no times

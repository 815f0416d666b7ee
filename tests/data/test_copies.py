"""Recordings that repeat others are named, and never make a score look better."""

import dataclasses

import numpy as np

from capsjax import decoder as api
from capsjax.config import load_config
from capsjax.data import DATASETS, Layout, Segment, Split, dataset_from
from capsjax.decoder.folds import held_out_folds
from capsjax.studies import load_subjects
from tests.helpers.armband import RATE, record


def take(seed, gesture, repetition, subject=1):
    return Segment(record("rest", seed), RATE, subject, "", gesture, repetition, Layout.ring(8))


def test_copies_do_not_make_meaningless_labels_look_learnt(caplog):
    signals = [record("rest", seed) * np.exp(np.sin(seed * np.arange(8))) for seed in range(6)]
    decoder = api.fit(signals * 2, [0, 1, 2] * 4, RATE, model="lda_cov")
    assert np.mean(list(decoder.held_out.accuracy.values())) < 0.7
    assert "6 recording(s) repeat others exactly (gesture 0, repetition 3 is" in caplog.text


def test_a_copy_shares_its_originals_fold_whatever_its_labels():
    takes = [take(3 * gesture + n, gesture, n) for gesture in (0, 1) for n in range(3)]
    folds = held_out_folds([*takes, copy := take(0, 1, 7)]).values()
    assert len(folds) == 3 and all((copy in fold) == (takes[0] in fold) for fold in folds)
    assert not held_out_folds([take(gesture, gesture, n) for gesture in (0, 1) for n in range(3)])


def test_a_study_names_copies_and_a_person_who_appears_twice(monkeypatch, caplog):
    def read(subject):
        seeds = {1: (0, 1, 2), 2: (3, 4, 3), 3: (0, 1, 2)}[subject]
        takes = [take(seed, 0, n, subject) for n, seed in enumerate(seeds)]
        return [*takes, dataclasses.replace(takes[0], gesture=1, signal=0 * takes[0].signal)]

    monkeypatch.setitem(DATASETS, "mine", dataset_from(read, (1, 2, 3), Split((0, 1), (2,))))
    load_subjects(load_config("compare:data=mine"))
    within, twice = (message for message in caplog.messages if "repeat" in message)
    assert within.startswith("Subject 2: 1 rec") and "repetition 2 is gesture 0, rep" in within
    assert twice.startswith("Subject 3 may be subject 1 again, as 3 recording(s)")

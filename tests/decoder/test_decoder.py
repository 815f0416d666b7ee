import dataclasses
import io
import itertools
import json
import re
import shutil
import sys

import numpy as np
import pytest

from capsjax import InputError
from capsjax import decoder as api
from capsjax.cli import main
from capsjax.data import Layout, Segment
from capsjax.decoder import fitting, hops
from capsjax.decoder.confidence import fit_temperature, softmax
from capsjax.decoder.folds import held_out_folds
from capsjax.decoder.held_out import held_out_report
from tests.helpers.armband import MUSCLES, RATE, accuracy, record, to_rounding

PATTERN = "{gesture}_{repetition}.csv"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    for gesture, repetition in itertools.product(MUSCLES, range(3)):
        np.savetxt(
            folder / f"{gesture}_{repetition}.csv", record(gesture, repetition), delimiter=","
        )
    return folder


@pytest.fixture(scope="module")
def saved(files, tmp_path_factory):
    out = tmp_path_factory.mktemp("decoder")
    assert main(["fit", str(files), "--rate=200", "--pattern", PATTERN, "--out", str(out)]) == 0
    return out


@pytest.fixture(scope="module")
def decoder(saved):
    return api.load(saved)


def test_a_decoder_decodes_and_survives_saving(decoder, tmp_path):
    assert accuracy(decoder) > 0.97
    decoder.save(tmp_path / "copy")
    signal = record("fist", 5)
    decisions = decoder.predict(signal)
    assert api.load(tmp_path / "copy").predict(signal) == decisions
    assert [d.time_s for d in decisions] == pytest.approx(np.arange(0.2, 2.01, 0.05))


@pytest.mark.parametrize(("seed", "band_hz"), [(0, ()), (1, (20.0, 80.0)), (2, (20.0, 80.0))])
def test_any_chunks_give_predicts_decisions_and_none_looks_ahead(
    decoder, seed, band_hz, monkeypatch
):
    monkeypatch.setattr(hops, "_MOST_VALUES", 50 * 40 * 8)  # several blocks of windows
    windowing = dataclasses.replace(decoder._state.windowing, band_hz=band_hz)
    decoder = api.Decoder(dataclasses.replace(decoder._state, windowing=windowing))
    signal = np.concatenate([record(gesture, seed) for gesture in MUSCLES])
    random = np.random.default_rng(seed)
    signal[:350, 4] += 12 * random.normal(size=350)
    signal[500:620, 3], signal[560:700, 0], signal[900:960] = np.nan, 0, 0
    signal[1100:1300, 5] += 20 * np.sin(np.arange(200) * np.pi / 2)
    signal[1400, 2], signal[1500, 6] = np.inf, 1e30
    cuts = np.sort(random.integers(0, len(signal), 30**seed))
    stream, how = decoder.stream(vote=3, reject=0.6), {"vote": 3, "reject": 0.6}
    streamed = [d for chunk in np.split(signal, cuts) for d in stream.push(chunk)]
    assert {d.bad_channels for d in streamed} >= {(), (4,), (3,), (0, 3), tuple(range(8))}
    assert any(d.gesture is None and d.confidence for d in streamed)
    assert streamed == decoder.stream(**how).push(signal)
    assert streamed == to_rounding(decoder.predict(signal, **how))
    assert streamed[:12] == to_rounding(decoder.predict(signal[:150], **how))


def test_voting_delays_a_change_and_rejection_withholds_doubt(decoder):
    signal = np.concatenate([record("fist", 7, 1), record("open", 7, 1)])
    plain, voted = ([d.gesture for d in decoder.predict(signal, vote=n)] for n in (1, 5))
    assert voted.index("open") == plain.index("open") + 2
    wary = decoder.predict(signal, vote=5, reject=0.8)
    assert {d.gesture for d in wary} == {"fist", None, "open"}
    assert all((d.gesture is None) == (d.confidence < 0.8) for d in wary)


@pytest.mark.parametrize(
    ("fault", "spoil"),
    [
        ("flat", lambda x: 0 * x),
        ("flat", lambda x: 0 * x + 127),
        ("NaN", lambda x: np.nan * x),
        ("saturated", lambda x: np.clip(1e3 * x, -128, 127)),
    ],
)
def test_bad_channels_are_named_and_decoded_around(decoder, caplog, fault, spoil):
    def change(signal):
        signal[:, [0, 6]] = spoil(signal[:, [0, 6]])
        return signal

    assert accuracy(decoder, change) > 0.95
    assert f"channel 1 is {fault}, channel 7 is {fault}" in caplog.text


def test_one_missing_sample_is_filled_in_and_no_signal_is_no_decision(decoder):
    signal = record("open", 4)
    signal[50, 2] = np.inf
    assert {(d.gesture, d.bad_channels) for d in decoder.predict(signal)} == {("open", ())}
    assert {(d.gesture, d.confidence) for d in decoder.predict(np.zeros((80, 8)))} == {(None, 0)}


def test_fit_takes_one_long_array_and_ignores_a_dead_channel(caplog):
    order = [*MUSCLES, *MUSCLES]
    signal = np.concatenate([record(g, seed) for seed, g in enumerate(order)])
    signal[:, 4] = np.nan
    decoder = api.fit(signal, np.repeat(order, 400), RATE, model="lda_cov")
    assert "Channel 5 is NaN" in caplog.text
    assert list(decoder.held_out.accuracy) == ["1", "2"]
    assert accuracy(decoder) > 0.97


def test_held_out_accuracy_is_chance_on_meaningless_labels():
    signals = [record("rest", seed) for seed in range(12)]
    decoder = api.fit(signals, [0, 1, 2] * 4, RATE, model="lda_cov")
    assert np.mean(list(decoder.held_out.accuracy.values())) < 0.45
    assert np.mean([d.confidence for d in decoder.predict(record("rest", 99))]) < 0.5


@pytest.mark.parametrize("any_effort", [False, True])
def test_a_folds_model_owes_nothing_to_the_windows_that_it_is_tested_on(any_effort):
    signals = [record(gesture, repetition) for repetition in range(3) for gesture in MUSCLES]
    state = api.fit(signals, [*MUSCLES] * 3, RATE, model="lda_cov", any_effort=any_effort)._state
    held = [state.memory.repetitions == fold for fold in range(3)]

    def weights(memory):
        outcomes = fitting._cross_validated(state, memory, memory.labels >= 0, held, seed=0)[1]
        for outcome, rows in zip(outcomes, held, strict=True):  # the scores are the decision's
            scores = fitting.scores_of(
                state.with_network(variables=outcome.variables), memory.windows[rows]
            )
            np.testing.assert_allclose(outcome.scores[: len(scores)], scores, rtol=1e-3, atol=0.05)
        return [outcome.variables["fitted"]["statistics"]["weights"] for outcome in outcomes]

    before = weights(state.memory)
    for fold, rows in enumerate(held):
        windows = np.where(
            rows[:, None, None], state.memory.windows[..., ::-1], state.memory.windows
        )
        after = weights(state.memory._replace(windows=windows))
        unchanged = [np.array_equal(*pair) for pair in zip(before, after, strict=True)]
        assert unchanged == [other == fold for other in range(3)]


def test_the_temperature_undoes_overconfidence():
    random = np.random.default_rng(0)
    logits = 2 * random.normal(size=(5000, 4))
    labels = (logits + random.gumbel(size=logits.shape)).argmax(axis=1)
    assert fit_temperature(7 * logits, labels) == pytest.approx(7, rel=0.1)
    np.testing.assert_allclose(softmax(np.log([1.0, 9.0]), 2.0), [0.25, 0.75])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: (path / "decoder.json").unlink(), "not a decoder"),
        (lambda path: (path / "arrays.npz").write_bytes(b"PK\3\4cut"), "damaged"),
        (lambda path: np.savez(path / "arrays.npz", mix=np.array([{}])), "damaged"),
        ({"format_version": 99}, "newer capsjax"),
        ({"thresholds": {}}, "damaged"),
        ({"gestures": ["a"]}, "does not fit"),
    ],
)
def test_a_damaged_decoder_is_refused(saved, tmp_path, damage, message):
    path = shutil.copytree(saved, tmp_path / "copy")
    if isinstance(damage, dict):
        settings = json.loads((path / "decoder.json").read_text())
        (path / "decoder.json").write_text(json.dumps(settings | damage))
    else:
        damage(path)
    with pytest.raises(InputError, match=message):
        api.load(path)


def test_saving_replaces_only_a_decoder_and_only_when_asked(decoder, tmp_path):
    decoder.save(tmp_path)
    with pytest.raises(InputError, match="already holds"):
        decoder.save(tmp_path)
    decoder.save(tmp_path, overwrite=True)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="something other"):
        decoder.save(tmp_path, overwrite=True)


def test_the_stream_command_agrees_with_predict(saved, files, capsys, monkeypatch):
    file = files / "open_1.csv"
    assert main(["predict", str(saved), str(file)]) == 0
    header, *predicted = capsys.readouterr().out.splitlines()
    assert header == "file,time_s,gesture,confidence" and len(predicted) == 37
    rows = [f"{n};{row}" for n, row in enumerate(file.read_text().replace(",", ";").splitlines())]
    text = "\n".join(["t;a;b;c;d;e;f;g;h", *rows]).replace(".", ",")
    for flags, status in ((["--columns=1-8"], 2), (["--decimal=,"], 0), (["--columns=2-9"], 0)):
        capsys.readouterr()
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
        assert main(["stream", str(saved), *flags]) == status
    assert [f"{file},{row}" for row in capsys.readouterr().out.splitlines()[1:]] == predicted


def test_the_other_commands(saved, files, tmp_path, capsys):
    np.save(tmp_path / "turned.npy", np.roll(np.concatenate([record(g, 4) for g in MUSCLES]), 1, 1))
    np.save(tmp_path / "narrow.npy", record("fist", 0)[:, :6])
    labelled = f"{files} --rate=200 --pattern={PATTERN}"
    for command, status, said in [
        (f"inspect {labelled}", 0, "gesture fist: repetitions 0, 1, 2; 3 recording(s) of 2.00"),
        (f"inspect {tmp_path}/narrow.npy", 0, "6 channels, 400 samples"),
        (f"adapt {saved} {tmp_path}/turned.npy --out={tmp_path}/a", 0, "turned by -1 electrodes"),
        (f"fit {labelled} --model=lda_td --out={tmp_path}/b", 0, "by held-out repetition"),
        (f"calibrate {tmp_path}/b {labelled} --out={tmp_path}/c", 0, "Tuned on 12 recordings"),
        (f"fit {labelled} --out={tmp_path}/b", 2, "already holds a decoder"),
        (f"predict {saved} {tmp_path}/narrow.npy", 2, "6 "),
        (f"predict {saved} {tmp_path}/turned.npy --rate=1000", 2, "fitted at 200 Hz"),
    ]:
        assert main(command.split()) == status, command
        assert said in capsys.readouterr()[status // 2], command


def look_alikes(rounds=3, gestures="abcd"):
    """One long recording, and its labels, of gestures that cannot be told apart amid rest."""
    order = [name for _ in range(rounds) for gesture in gestures for name in ("rest", gesture)]
    pieces = [record("rest" if g == "rest" else "fist", seed) for seed, g in enumerate(order)]
    return np.concatenate(pieces), np.repeat(order, 2 * RATE)


def test_rest_between_gestures_does_not_inflate_the_printed_accuracy(tmp_path, capsys):
    signal, labels = look_alikes()
    labels[-2 * RATE :] = "once"
    np.savez(tmp_path / "long.npz", emg=signal, gesture=labels, fs=RATE)
    assert main(f"fit {tmp_path}/long.npz --model=lda_cov --out={tmp_path}/out".split()) == 0
    printed = capsys.readouterr().out
    # Rest is always right and the other four are guesses: (1 + 4 / 4) / 5, or a little less.
    assert 25 < float(re.search(r"mean +([\d.]+)%", printed)[1]) < 50
    assert "Balanced accuracy" in printed and "leave out gesture once" in printed


def test_confidence_around_a_dead_channel_is_scaled_on_every_gesture():
    decoder = api.fit(*look_alikes(), RATE, model="lda_cov")
    rest, fist = (
        np.mean([d.confidence for d in decoder.predict(record(g, 99, 10) * (np.arange(8) != 4))])
        for g in ("rest", "fist")
    )
    assert rest > 0.99 and fist < 0.4


def test_rest_alone_gives_no_held_out_accuracy(caplog):
    assert api.fit(*look_alikes(rounds=1), RATE, model="lda_cov").held_out is None
    assert "accuracy is unknown" in caplog.text


def test_every_gesture_counts_equally_in_the_held_out_accuracy():
    labels = np.array([0] * 8 + [1, 1])
    report = held_out_report(["1"], [np.tile([1.0, 0.0], (10, 1))], [labels], ["rest", "fist"])
    assert report.accuracy == {"1": 0.5}


def numbered(**repetitions):
    signal, layout = np.zeros((1, 1), "f"), Layout(1)
    return [
        Segment(signal, RATE, 1, "", gesture, number, layout)
        for gesture, numbers in repetitions.items()
        for number in numbers
    ]


def in_sessions(numbers):
    return [f"{session}/{number}" for session in "xy" for number in numbers]


@pytest.mark.parametrize(
    ("a", "b", "rest", "names"),
    [
        (range(3), range(3), range(3), "0|1|2"),
        (range(7), range(7), range(7), "0, 1|2, 3|4|5|6"),
        (range(16), range(16), range(16), "0, 1, 2, 3|4, 5, 6|7, 8, 9|10, 11, 12|13, 14, 15"),
        (range(3), range(3), range(7), "0|1|2"),
        (range(2), range(6), range(6), "0, 1, 2|3, 4, 5"),
        ([1, 2, 3], [1, 2, 3], [0] * 6, "1|2|3"),
        ([0, 1, 2], [0, 1, 2], [0] * 6, "0|1|2"),
        ([1, 2], [1, 2], [1, 1, 2, 2], "1|2"),
        ([1, 2], [1, 2], range(101, 105), "1|2"),
        (range(50), range(50), range(99), "0 to 9|10 to 19|20 to 29|30 to 39|40 to 49"),
        (*[range(50)] * 3, "0 to 9|10 to 19|20 to 29|30 to 39|40 to 49"),
        (*[["day9/2", "day9/10", "day10/1"]] * 3, "day9/2|day9/10|day10/1"),
        (*[in_sessions(range(8, 13))] * 3, "x/8, x/9|x/10, x/11|x/12, y/8|y/9, y/10|y/11, y/12"),
        (*map(in_sessions, ([1, 2], [1, 2], range(12))), "x/1|x/2|y/1|y/2"),
        (*map(in_sessions, ([1, 2], [1, 2], [0] * 4)), "x/1|x/2|y/1|y/2"),
    ],
)
def test_every_fold_holds_a_block_of_every_repeated_gesture(a, b, rest, names):
    segments = numbered(a=a, b=b, rest=rest, once=a[:1])
    folds = held_out_folds(segments)
    assert "|".join(folds) == names
    assert all({s.gesture for s in fold} == {"a", "b", "rest"} for fold in folds.values())
    held = [segment for fold in folds.values() for segment in fold]
    assert sorted(held, key=lambda segment: segment.gesture) == segments[:-1]


def test_segments_of_one_repetition_are_held_out_together():
    folds = held_out_folds(numbered(a=[1, 1, 1, 2], b=[1, 2]))
    assert [[s.repetition for s in fold] for fold in folds.values()] == [[1, 1, 1, 1], [2, 2]]
    assert not held_out_folds(numbered(a=[1, 1], b=[1, 1]))

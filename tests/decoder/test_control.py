"""Steady decisions, effort and `evaluate`, on a simulated armband and on made-up probabilities."""

import copy
import csv
import io
import itertools
import json
import pickle
import re

import numpy as np
import onnxruntime
import pytest

from capsjax import InputError
from capsjax import decoder as api
from capsjax.cli import main
from capsjax.decoder import effort, fitting, steadiness
from capsjax.decoder.evaluation import STILL, UNLABELLED, feel, total
from capsjax.decoder.thresholds import Thresholds
from tests.helpers import ROOT
from tests.helpers.armband import MUSCLES, RATE, record

ORDER = ["rest", "fist", "rest", "open", "point", "rest"]
WORN = np.concatenate([record(gesture, 20 + n) for n, gesture in enumerate(ORDER)])


def fitted(gestures=tuple(MUSCLES), names=None, **options):
    signals = [record(g, r) for g in gestures for r in range(3)]
    return api.fit(signals, np.repeat(names or gestures, 3), RATE, model="lda_cov", **options)


@pytest.fixture(scope="module")
def decoder():
    return fitted()


def filtered(rows, rest=0, hop_s=0.05, slowness=1.0, habits=None):
    habits = habits or steadiness.Habits(0.3, np.zeros((len(rows[0]),) * 2))
    f = steadiness.design(habits, rest, hop_s, slowness, Thresholds())
    beliefs = itertools.accumulate(
        rows, lambda b, row: steadiness.update(f, b, row), initial=steadiness.first_belief(f)
    )
    return list(beliefs)[1:]


def sure_of(gestures, count):
    return 0.99 * np.eye(count)[gestures] + 0.01 / count


def changes(values):
    return [value for value, _ in itertools.groupby(v for v in values if v not in (None, -1))]


@pytest.mark.parametrize("rest", [0, None])
def test_the_belief_is_the_sum_over_every_path(rest):
    rows = np.random.default_rng(0).dirichlet(np.ones(3), size=4)
    habits = steadiness.Habits(0.3, np.array([[0, 0, 0], [0, 0, 0.4], [0, 0.1, 0]]))
    f = steadiness.design(habits, rest, 0.05, 1.0, Thresholds())
    np.testing.assert_allclose(f.transitions.sum(axis=1), 1)
    evidence = [[*(row - min(row)), 0.3 * 3 * min(row)] for row in rows]
    likelihood = [
        [(sum(weights * row) / sum(row)) ** f.power for weights in f.emissions] for row in evidence
    ]
    weights = np.zeros(4)
    for path in itertools.product(range(4), repeat=5):
        steps = enumerate(itertools.pairwise(path))
        weights[path[-1]] += np.prod(
            [f.transitions[a, b] * likelihood[n][b] for n, (a, b) in steps]
        )
    np.testing.assert_allclose(
        filtered(rows, rest, habits=habits)[-1].states, weights / weights.sum()
    )


@pytest.mark.parametrize("rest", [0, None])
@pytest.mark.parametrize("count", [3, 52])
@pytest.mark.parametrize("hop_s", [0.005, 0.05, 0.25])
def test_it_follows_a_direct_change_in_the_same_time_at_any_hop(hop_s, count, rest):
    each = round(2 / hop_s)
    cued = np.repeat([0, 1, 2, 0], each)
    decided = np.array([b.decided for b in filtered(sure_of(cued, count), rest, hop_s)])
    assert changes(decided) == [0, 1, 2, 0]
    for start in range(0, 4 * each, each):
        assert (decided[start + round(0.5 / hop_s) : start + each] == cued[start]).all()


def test_it_ignores_a_twitch_unless_it_is_set_to_be_quick():
    rows = sure_of([0] * 20 + [3] * 2 + [0] * 10 + [1] * 20 + [2] * 3 + [1] * 20, 4)
    assert changes(b.decided for b in filtered(rows)) == [0, 1]
    assert changes(b.decided for b in filtered(rows, slowness=0.25)) == [0, 3, 0, 1, 2, 1]


def test_it_learns_which_movements_are_confused_and_is_slower_to_leave_one_for_that_other():
    labels, seen = np.repeat([0, 1, 1, 1, 1, 2, 3], 9), np.repeat([1, 0, 1, 1, 2, 2, 3], 9)
    habits = steadiness.fit_habits(sure_of(seen, 4), labels, 0, Thresholds())
    np.testing.assert_allclose(habits.confusions, 0.25 * np.outer(np.eye(4)[1], np.eye(4)[2]))

    def wait(first, second, habits):
        beliefs = filtered(sure_of([first] * 20 + [second] * 60, 4), habits=habits)
        return [belief.decided for belief in beliefs[20:]].index(second)

    naive = habits._replace(confusions=0 * habits.confusions)
    assert wait(1, 2, habits) > wait(1, 2, naive) + 3
    assert all(wait(*pair, habits) <= wait(*pair, naive) for pair in ((1, 0), (1, 3), (0, 1)))


@pytest.mark.parametrize("count", [2, 8])
def test_an_unfamiliar_movement_stays_undecided_however_long_it_lasts(count):
    rows = np.concatenate(
        [sure_of([0] * 20, count), 0.98 / count + 0.02 * sure_of([1] * 500, count)]
    )
    decided = [belief.decided for belief in filtered(rows)]
    assert 1 not in decided and decided[-1] == steadiness.NONE


def test_a_steady_stream_is_causal_and_slips_nowhere(decoder):
    decisions, stream = decoder.predict(WORN, steady=True), decoder.stream(steady=True)
    assert changes(d.gesture for d in decisions) == ORDER
    streamed = [d for chunk in np.array_split(WORN[:1500], 77) for d in stream.push(chunk)]
    assert [d.gesture for d in streamed] == [d.gesture for d in decisions[: len(streamed)]]
    assert [d.effort for d in streamed] == pytest.approx(
        [d.effort for d in decisions[: len(streamed)]], abs=1e-4
    )


def test_an_untaught_movement_is_left_undecided():
    signal = np.concatenate([record("rest", 5), record("point", 5, 5)])
    decisions = fitted(("rest", "fist", "open")).predict(signal, steady=True)
    assert {d.gesture for d in decisions if d.time_s > 2.5} == {None}


@pytest.mark.parametrize("options", [{"steady": -1}, {"steady": np.nan}, {"steady": 1, "vote": 3}])
def test_bad_options_are_refused(decoder, options):
    with pytest.raises(InputError, match=r"[Ss]tead"):
        decoder.stream(**options)


def at_effort(share, seed=7):
    """The muscles of a fist scaled, over the same noise of the electrodes."""
    return share * record("fist", seed) + np.sqrt(max(1 - share**2, 0)) * record("rest", seed)


def test_effort_is_none_at_rest_one_as_taught_and_in_proportion(decoder):
    assert {d.effort for d in decoder.predict(record("rest", 7))} == {0}
    means = [np.mean([d.effort for d in decoder.predict(at_effort(x))]) for x in (0.6, 1, 1.3)]
    assert means[1] == pytest.approx(1, abs=0.07)
    assert 0.4 < means[0] < 0.65 and 1.3 < means[2] < 1.7


@pytest.mark.parametrize("fault", [0, np.nan])
def test_effort_is_unmoved_by_the_death_of_the_busiest_electrode(decoder, fault):
    signal = np.where(np.arange(8) == 0, fault, at_effort(1))
    assert np.mean([d.effort for d in decoder.predict(signal)]) == pytest.approx(1, abs=0.1)


def test_a_decision_is_still_four_values_and_keeps_its_effort():
    decision = api.Decision(0.2, "fist", 0.9, (), effort=0.5)
    assert tuple(decision) == (0.2, "fist", 0.9, ()) and "effort=0.5" in repr(decision)
    copies = decision._replace(time_s=1), copy.copy(decision), pickle.loads(pickle.dumps(decision))
    assert [each.effort for each in copies] == [0.5] * 3


@pytest.mark.parametrize(
    ("gestures", "names", "told", "rest"),
    [
        (tuple(MUSCLES), (1, 2, 3, 4), "auto", 1),
        (tuple(MUSCLES), ("Relax", "a", "b", "c"), "auto", "Relax"),
        (("fist", "open", "point"), (0, 1, 2), "auto", None),
        (tuple(MUSCLES), ("z", "a", "b", "c"), "z", "z"),
        (tuple(MUSCLES), None, None, None),
    ],
)
def test_rest_is_guessed_or_told_and_is_saved(gestures, names, told, rest, tmp_path):
    fitted(gestures, names, rest=told).save(tmp_path)
    assert api.load(tmp_path).rest == rest


def test_rest_must_be_a_gesture():
    with pytest.raises(InputError, match="Rest must be one of"):
        fitted(rest="idle")


def test_the_wait_after_a_cue_is_not_learnt_as_the_gesture(monkeypatch):
    def late(gesture, n):
        return np.concatenate([record("rest", 30 + n, 1.2), record(gesture, n, 1.6)])

    def sure_at_rest():
        signals = [late(g, n) for g in MUSCLES for n in range(3)]
        decoder = api.fit(signals, np.repeat(list(MUSCLES), 3), RATE)
        return np.mean([d.gesture == "rest" for d in decoder.predict(record("rest", 9, 10))])

    right = sure_at_rest()
    monkeypatch.setattr(fitting, "still_waiting", lambda *_: 0)
    assert right == 1 > sure_at_rest()


def felt(cues, decided):
    """A character for each window of one second."""
    codes = {".": STILL, "?": UNLABELLED, "a": 0, "b": 1}
    cues, decided = (np.array([codes[c] for c in text]) for text in (cues, decided))
    return feel(decided, np.arange(len(cues)) + 1, cues, 1.0)


@pytest.mark.parametrize(
    ("decided", "wrong", "breaks", "missed", "at_rest"),
    [
        ("....aaaaaa....bbbb", 0, 0, 0, 0),
        ("..aaaaaaaa.bbbbbbb", 0, 0, 0, 0),
        ("b..baaaaab....bbbb", 3, 0, 0, 2),
        ("....a.aba.a...b...", 2, 3, 0, 1),
        ("..................", 0, 0, 2, 0),
    ],
)
def test_slips_are_counted_by_kind(decided, wrong, breaks, missed, at_rest):
    found = felt("...aaaaaa....bbbbb", decided)
    assert found[:6] == (2, wrong, breaks, missed, at_rest, 7)
    assert total([found, found]).slips == 50 * (wrong + breaks + missed)


def test_delays_and_a_hand_that_never_lets_go():
    found = felt("??..aaaa...aaa", "bb....aaaa.aaa")
    assert (found.slips, found.delays_s, found.releases_s) == (0, (3, 1), (3,))
    assert felt("..aaa...aaa", "...aaaaaaaa").missed == 1


def write_worn(path, labels=ORDER):
    rows = ([*row, label] for row, label in zip(WORN, np.repeat(labels, 2 * RATE), strict=True))
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([[*"abcdefgh", "gesture"], *rows])
    return str(path)


def test_evaluate_measures_and_draws(decoder, tmp_path, capsys):
    decoder.save(tmp_path / "d")
    command = ["evaluate", str(tmp_path / "d"), write_worn(tmp_path / "worn.csv")]
    assert main([*command, "--steady", "--plot", str(tmp_path / "p.png")]) == 0
    printed = capsys.readouterr().out
    assert "0.0 (0 wrong moves, 0 breaks and 0 misses in 3 holds)" in printed
    assert 50 < int(re.search(r"cue +(\d+) ms", printed)[1]) < 400
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")

    write_worn(tmp_path / "worn.csv", ["rest", "wave", "rest", "fist", "point", "rest"])
    assert main([*command, "--steady"]) == 0
    out, err = capsys.readouterr()
    assert "2 wrong moves, 0 breaks and 1 misses in 2 holds" in out and "not taught wave" in err
    assert main([*command, "--steady", "--exclude=wave"]) == 0
    assert "1 wrong moves" in capsys.readouterr().out


def test_evaluate_counts_false_moves_without_labels_and_refuses_other_labels(
    decoder, tmp_path, capsys
):
    decoder.save(tmp_path / "d")
    np.savetxt(tmp_path / "bare.csv", WORN, delimiter=",")
    write_worn(tmp_path / "other.csv", [*"uvwxyz"])
    command = ["evaluate", str(tmp_path / "d"), "--steady"]
    assert main([*command, str(tmp_path / "bare.csv"), f"--plot={tmp_path}/p.png"]) == 0
    out, err = capsys.readouterr()
    assert "15.0 (in 12 s)" in out and "has no labels" in err  # it holds three movements
    assert main([*command, str(tmp_path / "other.csv")]) == 2
    assert "No label is among" in capsys.readouterr().err


def test_the_manuals_onnx_controller_decides_as_predict_does(
    decoder, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    decoder.save("d")
    np.savetxt("new.csv", WORN, delimiter=",")
    assert main(["predict", "d", "new.csv", "--steady", "--effort"]) == 0
    expected = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert main(["export", "d", "--onnx=mine.onnx", "--effort"]) == 0
    session = onnxruntime.InferenceSession("mine.onnx")
    assert [output.name for output in session.get_outputs()] == ["probabilities", "effort"]
    assert json.loads(session.get_modelmeta().custom_metadata_map["rest"]) == 3

    _, controller = re.findall(r"```python\n(.*?)```", (ROOT / "docs/onnx.md").read_text(), re.S)
    exec(controller, {})
    _, gestures, efforts = zip(*map(str.split, capsys.readouterr().out.splitlines()), strict=True)
    assert list(gestures) == [row["gesture"] or "None" for row in expected]
    assert [*map(float, efforts)] == pytest.approx([float(r["effort"]) for r in expected], abs=2e-3)


def test_a_channel_that_is_tense_at_rest_counts_from_its_quietest():
    amplitudes = np.array([[3.0, 1.0], [1.0, 5.0], [4.0, 2.0]])  # rest, and two movements
    strengths = effort.fit_strengths(amplitudes, np.arange(3), 3, 0, np.zeros(2))
    found = effort.efforts(strengths, np.array([[1.0, 5.0], [2.5, 1.5]]), np.zeros(2, bool))
    np.testing.assert_allclose(found, [[0, 1, 1], [0, 0.5, 0.5]])

import random
from unittest import mock

import numpy as np
import pytest

from capsjax import InputError
from capsjax.data import Reading
from capsjax.live.addresses import open_source
from capsjax.live.line_sources import LineSource
from capsjax.readers.electrode_names import Expected

ROWS = np.random.default_rng(0).integers(400, 600, (40, 3)).tolist()
BOOT = b"ets 00:22:57\r\nload:0x3fff0030,len:1344\r\n\xff\x00\xfe\r\nEMG v2, 500 Hz\r\n12\r\n"
FORMS = {
    "plain": "{0},{1},{2}",
    "trailing delimiter": "{0},{1},{2},",
    "spaces": "{0} {1} {2}",
    "monitor": "12:00:01.000 -> {0},{1},{2}",
    "bracketed": "[2024-01-31 12:00:01.000] {0}\t{1}\t{2}",
    "seconds": "[  12.345] {0};{1};{2}",
    "bare stamp": "12:00:01.000 {0},{1},{2}",
    "pairs": "a:{0},b:{1},c:{2}",
    "spaced pairs": "EMG 1 = {0} mV  EMG 2 = {1} mV  EMG 3 = {2} mV",
    "stamped pairs": "12:00:01.000 -> a: {0}\tb: {1}\tc: {2}",
    "tag": "EMG:{0},{1},{2}",
    "json": '{{"a": {0}, "b": {1}, "c": {2}}}',
}


def lines(form=FORMS["plain"], rows=ROWS):
    return "".join(form.format(*row) + "\r\n" for row in rows).encode()


def parse(data, size=2**20, columns=(), **expected):
    pieces = (data[i : i + size] for i in range(0, len(data), size))
    source = LineSource(pieces, Reading(columns=columns), Expected(3, **expected))
    return [sample for chunk in source for sample in chunk.samples.tolist()]


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff1.5,,-2\r\n",
        "Recorded 21.12.2026\na;b;c\n-;;mV\n\n1,5;NA;-2;\n",
        "1,5\t\t-2\n",
        '  1.5   ""  -2e0\n',
        '"1.5", "nan", "-2"\n',
        '"1.5,,-2"\n',
        "a=1,5; b=nan; c=-2\r",
    ],
)
def test_a_stream_reads_a_sample_however_it_is_spelled(text):
    samples = parse(text.encode())
    np.testing.assert_array_equal(samples, [[1.5, np.nan, -2]])


@pytest.mark.parametrize("size", [1, 7, 2**20])
@pytest.mark.parametrize("name", FORMS)
def test_banners_resets_and_cut_lines_are_skipped_in_any_chunks(name, size):
    good, one = lines(FORMS[name]), lines(FORMS[name], [[111, 222, 333]])
    start, end = one[: one.index(b"222")], one[one.index(b"222") :]
    data = BOOT + end + good + start + BOOT + good + one.replace(b"222", b"2x2") + good + start[:-2]
    assert parse(data, size) == 3 * ROWS


def test_a_sample_comes_as_soon_as_its_line_ends():
    pieces = iter([lines(rows=ROWS[:12]), b"1,2,", b"", b"3\r", b"unread"])
    chunks = iter(LineSource(pieces, Reading(), Expected(3)))
    assert next(chunks).samples.tolist() == ROWS[:12]
    assert next(chunks).samples.tolist() == [[1, 2, 3]]
    assert list(pieces) == [b"unread"]


@pytest.mark.parametrize("size", [5000, 2**20])
def test_the_end_of_a_long_line_is_no_sample(size):
    assert parse(lines() + b" " * 200_000 + b"1,2,3\n" + lines(), size) == 2 * ROWS


def test_a_last_line_needs_no_newline():
    assert parse(lines().rstrip()) == ROWS


def test_chosen_columns_are_never_shifted():
    good = lines("7,{0},{1},{2},8,9")
    data = b"1,2,3,8,9\n" + good + b"1,2,3,8,9\n7,1,27,1,2,3,8,9\n" + good
    assert parse(data, columns=(2, 3, 4)) == 2 * ROWS
    assert parse(b"t,1,2,3,4,5\n" + good, columns=(2, 3, 4)) == ROWS
    assert parse(lines(FORMS["monitor"]), columns=(2, 3, 4)) == ROWS  # as in a file


def test_electrodes_are_taken_by_the_decoders_names():
    names = ("FCR", "FCU", "ECR")
    headed = b"ecr,t,fcr (mV),fcu\nmV,s,mV,mV\n" + lines("{2},7,{0},{1}")
    assert parse(headed, names=names) == ROWS
    assert parse(headed + b"fcr,fcu,ecr,t\n" + lines("{0},{1},{2},7"), names=names) == 2 * ROWS
    pairs = lines("ECR:{2},x:7,FCR:{0},FCU:{1}") + lines("FCU:{1},FCR:{0},ECR:{2},x:7,mark:1")
    assert parse(pairs, names=names) == 2 * ROWS
    assert parse(headed, names=names, columns=("ecr", 4, 3)) == [row[::-1] for row in ROWS]
    assert parse(b"a,b,c\n" + lines(), names=names) == ROWS
    for comment in (b"# ECR,FCR,FCU\n", b"# Labels:= ECR\tFCR\tFCU\n"):
        assert parse(comment + lines("{2},{0},{1}"), names=names) == ROWS


@pytest.mark.parametrize("header", [b"a (V),b [V],c (V)\n", b"a,b,c\nV,V,V\n"])
def test_values_are_converted_to_the_decoders_units(header):
    samples = parse(header + lines(), names=("c", "b", "a"), units=("mV",) * 3)
    np.testing.assert_allclose(samples, 1000 * np.array(ROWS)[:, ::-1])


@pytest.mark.parametrize(
    "banner", ["Board ready, sample rate 200 Hz, gain 24", "Hello, time to start, relax!"]
)
def test_a_banner_names_no_columns(banner):
    assert parse(f"{banner}\n".encode() + lines()) == ROWS


def test_a_signal_that_starts_by_climbing_is_no_clock():
    rows = [[n * n, *row[1:]] for n, row in enumerate(ROWS[:20], start=20)]
    assert parse(lines(rows=rows + ROWS), 7) == rows + ROWS


LONG = np.random.default_rng(1).integers(400, 600, (250, 3))
BESIDE = {
    "a motion sensor": ("a,b,c,AccX\n", LONG[::-1, 0]),
    "a named time": ("a,b,c,time_ms\n", np.arange(250) * 5),
    "a counter that wraps": ("", np.arange(250) % 128),
    "an uneven clock": ("", np.arange(250) // 2 + 7000),
}


@pytest.mark.parametrize("name", BESIDE)
def test_what_record_leaves_out_a_stream_leaves_out_too(name):
    header, other = BESIDE[name]
    data = header.encode() + lines("{0},{1},{2},{3}", np.c_[LONG, other])
    source = LineSource(iter([data]), Reading(), Expected())
    assert next(iter(source)).samples.tolist() == parse(data, 50) == LONG.tolist()


def test_record_keeps_electrodes_that_begin_by_settling_or_sitting_still():
    rows = np.c_[LONG[:, 0], 900 - 900 * 0.98 ** np.arange(250) + LONG[:, 1] % 5, np.arange(250)]
    rows[:, 2] = rows[:, 2] // 30 % 2
    source = LineSource(iter([lines(rows=rows)]), Reading(), Expected())
    assert next(iter(source)).samples.shape == (250, 3)


@pytest.mark.parametrize("name", BESIDE)
def test_a_decoder_that_was_fitted_on_every_column_still_gets_them(name, caplog):
    header, other = BESIDE[name]
    rows = np.c_[LONG, other]
    data = header.replace("a,b,c", "emg1,emg2,emg3").encode() + lines("{0},{1},{2},{3}", rows)
    expected = Expected(4, 200, ("EMG 1", "EMG 2", "EMG 3", "EMG 4"))
    assert (
        next(iter(LineSource(iter([data]), Reading(), expected))).samples.tolist() == rows.tolist()
    )
    assert "may be no EMG" in caplog.text or name == "an uneven clock"


REFUSED = {
    "The input is empty": (b"", {}),
    "The input has no numbers": (b"hello\n" * 600, {}),
    "check the baud rate": (b"1" * 200_000, {}),
    "has 4 channels where 3": (b"1,2,3\n" + lines("7,{0},{1},{2}") + b"7,1,2", {}),
    "has 2 channels where 3": (lines("{0},{1}") * 20, {}),
    "column 2 holds text": (lines("{0},oops,{1}"), {"columns": (1, 2, 3)}),
    r"500 lines in a row .*line 540 has 2": (lines() + b"1,2\n" * 500 + lines(), {}),
    "no column 'd' .*a, b, c": (b"a,b,c\n" + lines(), {"columns": ("a", "b", "d")}),
    "column 1 .time. holds text": (lines(FORMS["monitor"]), {"columns": (1, 2, 3)}),
    "has 2 channels where 3 are": (lines(), {"columns": (1, 2)}),
    "in another order": (b"b,a,x\n" + lines(), {"names": ("a", "b", "c")}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_stream_gives_up_with_the_cause(message):
    data, options = REFUSED[message]
    with pytest.raises(InputError, match=message):
        parse(data, **options)


def test_the_first_skipped_line_and_the_total_are_logged(caplog):
    data = lines() + b"1,oops,3\n" + lines() + b"1,2\n"
    assert parse(data) == 2 * ROWS
    first, total = caplog.messages
    assert "line 41 has 'oops'" in first and "Skipped 2 line(s)" in total


@pytest.mark.parametrize("name", FORMS)
def test_a_stream_that_loses_bytes_is_never_shifted(name):
    draw, data = random.Random(name), lines(FORMS[name], [[111, 222, 333]] * 30)
    for _ in range(60):
        start = draw.randrange(len(data))
        junk = draw.choice([b"", b"\0", b"\xff\xfe", b"\n", b"\nready\n"])
        samples = parse(data[:start] + junk + data[start + draw.randrange(12) :], 50)
        assert len(samples) >= 27
        for sample in samples:  # a value may have lost digits, or have gained a neighbour's
            for value, digit in zip(sample, "123", strict=True):
                assert np.isnan(value) or digit in str(value), sample


SECONDS = np.arange(250) / 200 + np.repeat([0, 2, 2.2], [100, 70, 80])
TIMED = {
    "seconds": ("time,a,b,c\n", SECONDS.round(3)),
    "unnamed": ("", SECONDS.round(3)),
    "milliseconds": ("time (ms),a,b,c\n", (1000 * SECONDS).round()),
    "stamps in pairs": ("", [f"12:00:{s:06.3f}" for s in SECONDS[::2].repeat(2)]),
}


def stretches(chunks):
    """The number of samples between one gap and the next."""
    lengths = [0]
    for chunk in chunks:
        lengths += [0] * chunk.after_gap
        lengths[-1] += len(chunk.samples)
    return lengths


@pytest.mark.parametrize("name", TIMED)
def test_a_stream_and_a_replay_start_again_at_a_gap_in_the_times(name, tmp_path, caplog):
    header, times = TIMED[name]
    data = header.encode() + lines("{0},{1},{2},{3}", zip(times, *LONG.T, strict=True))
    for size in (9, len(data)):
        pieces = (data[i : i + size] for i in range(0, len(data), size))
        assert stretches(LineSource(pieces, Reading(), Expected(3, 200))) == [100, 70, 80]
    assert "gap of 2.00 s" in caplog.text
    (tmp_path / "take.csv").write_bytes(data)
    replay = open_source(f"replay:{tmp_path}", Reading(), Expected(3, 200), [])
    with mock.patch("time.sleep"):
        assert stretches(replay) == [100, 70, 80]


def test_long_packets_and_a_clock_that_restarts_are_no_gaps():
    times = (np.arange(250) // 40 * 0.2 + np.arange(250) % 40 * 1e-4 + 5) % 5.9
    data = b"time (s),a,b,c\n" + lines("{0:.4f},{1},{2},{3}", zip(times, *LONG.T, strict=True))
    steady = b"time (s),a,b,c\n" + lines("{0:.4f},1,2,3", 4.9 + np.arange(20)[:, None] / 200)
    assert stretches(LineSource(iter([steady + data]), Reading(), Expected(3, 200))) == [270]

import json
import random

import numpy as np
import pytest

from capsjax import InputError
from capsjax.data import Reading, read_segments
from capsjax.readers.files import SourceFile
from capsjax.readers.formats import read_table

ROWS = 60
EMG = np.random.default_rng(0).integers(400, 600, (ROWS, 2)) + 0.25


def rows(form, slow=None, rest=""):
    """`a` and `b` are the EMG. `slow` is a sensor at a quarter of its rate, padded with `rest`."""
    lines = []
    for n, (a, b) in enumerate(EMG):
        other = slow.format(t=n / 250, g=1 + n % 3) if slow and n < ROWS // 4 else rest
        lines.append(form.format(n=n, t=n / 1000, a=a, b=b, slow=other) + "\n")
    return "".join(lines)


def opensignals(**devices):
    return f"# OpenSignals Text File Format. Version 1\n# {json.dumps(devices)}\n# EndOfHeader\n"


def device(pins, sensors, position=0):
    labels = [f"A{n + 1}" for n in range(len(sensors))]
    described = {"column": ["nSeq", *pins, *labels], "label": labels, "sensor": sensors}
    return {**described, "sampling rate": 1000, "position": position}


def label(name, rate, count, unit):
    return (
        f"Label: {name} Sampling frequency: {rate:e} Number of points: {count} X start: 0.0"
        f" Unit: {unit} Domain Unit: s\n"
    )


OPENBCI = "%OpenBCI Raw EEG Data\n%Number of channels = 4\n%Sample Rate = 1000.0 Hz\n"
OLD_ROWS = rows("{n}, {a}, {b}, 0.5, 0.5, 0.1, 0.2, 0.9, 12:00:00.{n:03}, 1577880000{n:03}")
LABELS = label("S: ACC.X 1", 250, 15, "g") + "".join(
    label(f"S: EMG {n}", 1000, ROWS, "V") for n in (1, 2)
)
AXES = 'X[s],"S: ACC.X 1",X[s],"S: EMG 1",X[s],"S: EMG 2"\n'
ONE_AXIS = 'X [s],"S: ACC.X 1","S: EMG 1","S: EMG 2"\n'
DISCOVER = (
    "Application:, Trigno Discover (2)\nDate/Time:, 1/1/2024\nCollection Length (seconds):, 0.06\n"
)
TIMED = (
    DISCOVER + "L (1), , , , R (2)\nsensor mode: 50, , , , sensor mode: 40\n"
    "EMG 1 Time Series (s), EMG 1 (mV), ACC X Time Series (s), ACC X (G), EMG 1 Time Series (s),"
    " EMG 1 (mV)\n, 1000 Hz, , 250 Hz, , 1000 Hz\n, 0.001 s, , 0.004 s, , 0.001 s"
)
UNTIMED = DISCOVER + "L (1), , R (2)\nsensor mode: 50, , sensor mode: 40\n"
DEVICES = (
    "Devices\n1000\n,,Plate - Force,Myon EMG - Voltage,,\nFrame,Sub Frame,Fz,FCR,FCU\n,,N,V,V\n"
    + rows("1,{n},-600.5,{a},{b}")
)
MARKERS = "Trajectories\n100\n,,S:WRA,,\nFrame,Sub Frame,X,Y,Z\n,,mm,mm,mm\n1,0,7.5,8.5,9.5\n"
EVENTS = "Events\n100\nSubject,Context,Name,Time (s),Description\nS,Left,Foot Off,1.5,\n"
EXG = ("EXG Channel 0", "EXG Channel 1", "EXG", "µV", 1000)
WORKS = ("S: EMG 1", "S: EMG 2", "EMG")
SENSORS = ("L (1): EMG 1", "R (2): EMG 1", "EMG", "mV", 1000)
VICON = ("FCR", "FCU", "Myon EMG - Voltage", "V", 1000)
LABCHART = (
    "Interval=\t0.001 s\nExcelDateTime=\t4.5e+04\t03/15/23 12:00:00.5\nTimeFormat=\tStartOfBlock\n"
    "DateFormat=\nChannelTitle=\tFCR\tECU\nRange=\t5.000 mV\t10.000 V\nUnitName=\t*\tmV\n"
)
CHART_ROWS = rows("{t}\t{a}\t{b}").replace("\n0.02\t", "\t#* fist \n0.02\t")
CHART = ("FCR", "ECU", "", "mV", 1000)
# The content; the electrodes' two names, kind, unit and rate; the kinds of the other columns.
LAYOUTS = {
    "openbci 4": (OPENBCI + OLD_ROWS, EXG, "counter auxiliary time"),
    "openbci 3": (
        OPENBCI.replace("Number of channels = 4", "") + OLD_ROWS,
        EXG,
        "counter auxiliary time",
    ),
    "openbci 4, decimal commas": (
        OPENBCI + OLD_ROWS.replace(".", ","),
        EXG,
        "counter auxiliary time",
    ),
    "openbci 5": (
        OPENBCI + "Sample Index, EXG Channel 0, EXG Channel 1, Accel Channel 0, Other, Timestamp\n"
        + rows("{n}.0, {a}, {b}, 0,192, 1.577880000{n:03}E9"),
        EXG,
        "counter acc auxiliary time",
    ),
    "bitalino": (
        opensignals(x=device(["I1", "O1"], ["EMGBITREV", "EDABITREV", "EMG"]))
        + rows("{n}\t1\t0\t{a}\t7\t{b}\t"),
        ("A1", "A3", "EMG", "", 1000),
        "counter digital auxiliary EDA",
    ),
    "two plux hubs": (
        opensignals(y=device(["DI"], ["XYZ", "EMG"], 1), x=device(["DI"], ["EMG"]))
        + rows("{n}\t0\t{a}\t{n}\t0\t7\t{b}"),
        ("x A1", "y A2", "EMG", "", 1000),
        "counter digital acc",
    ),
    "biometrics": (
        "File Name: a.log\n"
        "Channel 2: 'FCR', 60 values, engineering units: mV, no filters.\n"
        "Channel 3: 'ECU', 60 values, engineering units: mV, no filters.\n"
        "Channel 5: 'Wrist', 4 values, engineering units: deg, no filters, extrapolated from 50 to"
        " 1000 samples per second.\n"
        "Digitals combined (event=16, d=8, c=4, b=2, a=1): 62 values, .\n\n"
        + rows("{a}\t{b}\t60.5\t31") + "\t\t60.5\t31\n" * 2 + "\t\t60.5\t\n" * 18,
        ("FCR", "ECU", "", "mV", 1000),
        "digital",
    ),
    "vicon": (DEVICES + "\n" + MARKERS, VICON, "counter Plate - Force"),
    "vicon, last and padded": (
        (EVENTS + MARKERS + "\n" + DEVICES).replace("\n", ",,,,\n"),
        VICON,
        "counter Plate - Force",
    ),
    "emgworks": (
        LABELS + AXES + rows("{slow},{t},{a},{t},{b}", "{t},{g}", ","),
        (*WORKS, "V", 1000),
        "time acc",
    ),
    "emgworks, bare and zero-padded": (
        AXES + rows("{slow},{t},{a},{t},{b}", "{t},{g}", "0,0"),
        (*WORKS, "", 1000),
        "time acc",
    ),
    "emgworks, one axis": (
        LABELS + ONE_AXIS + rows("{t},{slow},{a},{b}", "{g}", "0"),
        (*WORKS, "V", 1000),
        "time acc",
    ),
    "emgworks, one bare axis": (
        ONE_AXIS + rows("{t},{slow},{a},{b}", "{g}"),
        (*WORKS, "", 1000),
        "time acc",
    ),
    "emgworks, short rows": (
        "X[s],S: EMG 1,X[s],S: EMG 2,X[s],S: ACC.X 1\n" + rows("{t},{a},{t},{b}{slow}", ",{t},{g}"),
        (*WORKS, "", 1000),
        "time acc",
    ),
    "discover": (
        TIMED + "\n" + rows("{t}, {a}, {slow}, {t}, {b}", "{t}, {g}", ", "),
        SENSORS,
        "time acc",
    ),
    "discover with markers": (
        TIMED + ", , Type, Name, Label, Time (s)\n"
        + rows("{t}, {a}, {slow}, {t}, {b}, ", "{t}, {g}", ", ").replace(
            "\n", ", General, E1, E1, 0.5\n", 1
        ),
        SENSORS,
        "time acc",
    ),
    "discover, untimed and zero-padded": (
        UNTIMED + "EMG 1 (mV), ACC X (G), EMG 1 (mV)\n1000 Hz, 250 Hz, 1000 Hz\n"
        + rows("{a}, {slow}, {b}", "{g}", "0"),
        SENSORS,
        "acc",
    ),
    "discover 1.4": (
        UNTIMED + "EMG 1 (1000Hz), ACC X (250Hz), EMG 1 (1000Hz), \n"
        + rows("{a}, {slow}, {b}", "{g}"),
        SENSORS,
        "acc",
    ),
    "labchart": (LABCHART + CHART_ROWS, CHART, "time"),
    "labchart, decimal commas": ((LABCHART + CHART_ROWS).replace(".", ","), CHART, "time"),
    "labchart, as CSV": ((LABCHART + CHART_ROWS).replace("\t", ","), CHART, "time"),
    "labchart, dated": (LABCHART + rows("3/15/2023\t{t}\t{a}\t{b}"), CHART, "time"),
    "labchart, untimed": (LABCHART + rows("{a}\t{b}"), CHART, ""),
    "biosppy": (
        "# Sampling Rate (Hz):= 1000.00\n# Labels:= FCR\tECU\n# Units:= mV\n# Resolution:= 12\n"
        + rows("{a}\t{b}"),
        ("FCR", "ECU", "", "mV", 1000),
        "",
    ),
    "monitor": (
        "12:00:00.900 -> Sample rate: 1000 Hz\n12:00:00.900 -> FCR,ECU\n"
        + rows("12:00:01.{n:03} -> {a},{b}"),
        ("FCR", "ECU", "", "", 1000),
        "time",
    ),
    "bracketed pairs": (
        "ready\n" + rows("[{t:.3f}] FCR = {a}\tECU = {b}"),
        ("FCR", "ECU", "", "", 0),
        "time",
    ),
    "plotter": (
        rows("FCR:{a},ECU:{b}").replace(
            f"FCR:{EMG[5, 0]},ECU:{EMG[5, 1]}", f"ECU:{EMG[5, 1]},FCR:{EMG[5, 0]}"
        ),
        ("FCR", "ECU", "", "", 0),
        "",
    ),
}  # fmt: skip


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "a.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(SourceFile(path), Reading())

    return read


def values(table):
    return np.column_stack([column.cells for column in table.columns if column.kind != "time"])


def check(table, name):
    _, (*names, kind, unit, rate), others = LAYOUTS[name]
    electrodes = [column for column in table.columns if column.name in names]
    np.testing.assert_array_equal(np.column_stack([column.cells for column in electrodes]), EMG)
    assert {(c.kind, c.unit, c.rate or table.rate) for c in electrodes} == {(kind, unit, rate)}
    assert " ".join(dict.fromkeys(c.kind for c in table.columns if c.kind != kind)) == others
    assert [column.position for column in table.columns] == list(range(len(table.columns)))
    assert {(len(c.cells), c.rate) for c in table.columns if "ACC" in c.name} <= {(15, 250)}
    assert not table.warnings


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_describes_its_signals(read, name):
    content = LAYOUTS[name][0]
    check(read(content), name)
    check(read(content.rstrip("\n").replace("\n", "\r\n").encode("utf-16")), name)


@pytest.mark.parametrize("name", ["vicon", "emgworks", "discover", "discover 1.4", "plotter"])
def test_a_layout_may_have_decimal_commas(read, name):
    german = LAYOUTS[name][0].replace(",", ";").replace(".", ",").replace("ACC,X", "ACC.X")
    check(read(german), name)


@pytest.mark.parametrize(
    ("title", "rate"),
    [
        ("Sampling rate: 2 kHz", 2000),
        ("# fs=1000", 1000),
        ("Frequency,1500", 1500),
        ("Frequency,1500,1500", 1500),
        ('# {"gain": 24, "sample_rate_hz": 512, "notch": 50}', 512),
        ("% SamplingFrequency = 1,925926e+003 Hz", 1925.926),
        ("Sample Rate (kHz);1.5", 1500),
        ("Sampled at 2,048 Hz, band-pass 20-450 Hz", 2048),
        ("fs=1000,gain=24", 1000),
        ("fs=1000 gain=24", 1000),
        ("0.5 msec/sample", 2000),
        ("Interval=\t0.001 s", 1000),
        ("type,frequency,count,unit\nsignal,1500,60,uV", 1500),
        ("ACC sampling rate: 148 Hz\nEMG sampling rate: 1259 Hz", 1259),
        ("Notch frequency: 50 Hz\nSampling frequency: 1000 Hz", 1000),
        ("Low-pass filter, frequency: 450 Hz", 0),
        ("[Filter]\nFrequency: 450", 0),
        ("Cutoff frequency: 500 Hz", 0),
        ("Frequency: 50 Hz", 0),
        ("Frequency: 100-450 Hz", 0),
        ("Baud rate: 9600", 0),
        ("fs=1000\nfs=2000", 0),
        ("FS1,FS2,FS3", 0),
    ],
)
def test_a_title_may_state_the_rate(read, title, rate):
    table = read(f"{title}\n" + rows("{a},{b},{a}"))
    assert table.rate == rate and len(values(table)) == ROWS
    assert not (rate and any(column.name for column in table.columns) and "type" not in title)


@pytest.mark.parametrize(
    "form",
    ["{a},{b}", "{a:.4e} {b:.4e}", "12:00:01.{n:03} -> {a},{b}", "a:{a},b:{b}", "EMG: {a},{b}"],
)
def test_a_first_or_last_line_that_lacks_a_cell_is_dropped_with_a_warning(read, form):
    start, _, end = form.format(n=0, a=512.25, b=498.25).rpartition("," if "," in form else " ")
    table = read(f"{end}\n{rows(form)}{start}")
    np.testing.assert_array_equal(values(table), EMG)
    assert table.warnings == tuple(
        f"line {n} is cut short, so it is dropped" for n in (1, ROWS + 2)
    )


@pytest.mark.parametrize("name", ["emgworks", "biometrics"])
def test_a_file_with_fewer_samples_than_it_states_gets_a_warning(read, name):
    (warning,) = read("".join(LAYOUTS[name][0].splitlines(keepends=True)[:40])).warnings
    assert "of the 60 samples" in warning


def test_labcharts_blocks_keep_their_own_units_and_comments(read, tmp_path, caplog):
    first = LABCHART + CHART_ROWS + rows("{t}\t{a}\t{b}")
    second = first.replace("5.000 mV", "2.000 V").replace("#* fist", "#2 open")
    twice = np.vstack([EMG, EMG])
    np.testing.assert_array_equal(values(read(first + second)), [*twice, *twice * [1000, 1]])
    segments = read_segments(tmp_path / "a.txt", Reading())
    assert [(s.gesture, len(s.signal)) for s in segments] == [("fist", 101), ("open", 101)]
    assert "WARNING" not in caplog.text
    segments = read_segments(tmp_path, Reading(pattern="{gesture}.txt"))
    assert [len(segment.signal) for segment in segments] == [2 * ROWS] * 2
    with pytest.raises(InputError, match=r"Block 2 .* another rate"):
        read(first + second.replace("0.001 s", "0.002 s"))


@pytest.mark.parametrize("form", ["{t}\t{a}\t{b}\t{a}", "{a}\t{b}\t{a}"])
@pytest.mark.parametrize("interval", ["500 µs", "500 us", "0,5 ms"])
def test_labchart_at_short_intervals_and_with_a_surplus_column(read, form, interval):
    table = read(LABCHART.replace("0.001 s", interval) + rows(form).replace("\n", "\t#* fist\n", 1))
    assert (table.rate, table.events[0].label) == (2000, "fist")
    np.testing.assert_array_equal(values(table), EMG)
    assert "last 1 column(s) have no ChannelTitle" in table.warnings[0]


@pytest.mark.parametrize(("form", "end"), [("{a},{b},rest", "re"), ("{a},{b},{a:e}", "5.1e")])
def test_a_last_line_that_stops_within_a_cell_is_dropped(read, form, end):
    table = read(f"{rows(form)}500.25,500.25,{end}")
    assert table.warnings and {len(column.cells) for column in table.columns} == {ROWS}


def test_a_serial_log_may_have_a_few_garbled_lines(read):
    content = rows("12:00:01.{n:03} -> {a},{b}").encode()
    junk = b"12:00:01.060 -> 5\xff\0,3\n12:00:01.060 -> 512\n12:00:01.060 -> ready\n"
    table = read(b"\0\xf8boot 2\n" + content + junk + content)
    np.testing.assert_array_equal(values(table), np.vstack([EMG, EMG]))
    assert table.warnings == ("3 garbled line(s) are skipped, the first at line 62",)
    with pytest.raises(InputError, match=r"30 of 150 lines .* line 61"):
        read(content + 10 * junk + content)


REFUSED = {
    "1 values on line 61": rows("{a},{b}") + "512\n" + rows("{a},{b}"),
    "4 values on line 66": DEVICES + "1,2,3,4\n" + rows("1,{n},-600.5,{a},{b}"),
    "3 values on line 3": LAYOUTS["emgworks, short rows"][0].replace(
        f"0.001,{EMG[1, 0]},0.001,", ""
    ),
    "no Devices section": MARKERS,
    "list of devices is damaged": LAYOUTS["bitalino"][0].replace("column", "col"),
    "3 values in a row, but its header describes 4": opensignals(x=device(["DI"], ["EMG"] * 2))
    + rows("{n}\t{a}\t{b}"),
    "no samples under its header": TIMED,
    "2401 channels": OPENBCI + ("0" + ",1.5" * 2400 + "\n") * 3,
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_names_its_cause(read, message):
    with pytest.raises(InputError, match=message):
        read(REFUSED[message])


def damaged(content, draw):
    data = bytearray(content.encode())
    for _ in range(draw.randint(1, 4)):
        # Half of the damage falls on the header.
        start = draw.randrange(min(len(data), draw.choice([400, 10**6])) + 1)
        stop = start + draw.choice([0, 1, 1, 5, 40, 10**6])
        data[start:stop] = bytes(draw.choices(b'\0\xff\n\t ,;:="#[{-.e019X', k=draw.randrange(3)))
    return bytes(data[draw.choice([0, 0, 0, 3, 50]) :])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", LAYOUTS)
def test_a_damaged_file_gives_a_table_or_one_sentence(read, name):
    draw = random.Random(name)
    for _ in range(20):
        try:
            table = read(damaged(LAYOUTS[name][0], draw))
        except InputError as error:
            assert "\n" not in str(error) and str(error).endswith(".")
        else:
            assert all(len(c.cells) and 0 <= c.rate < np.inf for c in table.columns)

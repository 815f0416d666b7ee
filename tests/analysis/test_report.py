"""Reports of run folders that hold made-up tables, so that nothing is trained."""

import html.parser
import re

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib.figure import Figure

from capsjax.analysis import run_page
from capsjax.cli import main
from capsjax.config import load_config
from capsjax.studies import reports, write_report
from capsjax.studies.core.workdir import open_workdir
from tests.helpers.runs import make_run

HOSTILE = "=<script>$\\frac{&%_$"
TRANSFER = {"segmentation": ["temporal"], "percent": [25, 100], "role": ["target"]}


class Tags(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.names, self.links = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.names.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]


def test_a_page_stands_alone_and_keeps_names_as_text(tmp_path):
    columns = {"protocol": ["within"], "simulated": [True]}
    results = make_run(tmp_path, models=(HOSTILE, "b"), subjects=("NA", "007"), **columns)
    gestures = [HOSTILE, "rest"]
    pairs = {"gesture": [*gestures, "rest"], "decision": [*gestures, HOSTILE], "windows": [4, 3, 1]}
    confusions = results[["model", "subject"]].merge(pd.DataFrame(pairs), "cross")
    with open_workdir(tmp_path, load_config("compare")) as workdir:
        workdir.write_table("confusions.csv", confusions)

    text = write_report([tmp_path]).read_text(encoding="utf-8")
    tags, files = Tags(text), tmp_path / "report_files"
    assert "script" not in tags.names and "=&lt;script&gt;" in text and "2 (007, NA)" in text
    assert all(link.startswith(("data:", "#")) for link in tags.links)
    assert "too few subjects" in text
    assert len(list(files.glob("*.png"))) == text.count("<img") == 3
    for png in files.glob("*.png"):
        assert (
            png.read_bytes()[1:4] == b"PNG" and png.with_suffix(".pdf").read_bytes()[:4] == b"%PDF"
        )
    table, latex = pd.read_csv(files / "accuracy.csv"), (files / "accuracy.tex").read_text()
    assert table.Model[0] == f"'{HOSTILE}" and table.simulated.all()
    assert table["Accuracy low"].min() >= 0 and table["Accuracy high"].max() <= 100
    assert "Simulated data" in latex and r"\$\textbackslash{}frac\{\&\%\_\$" in latex
    assert (
        len({len(re.findall(r"(?<!\\)&", line)) for line in latex.splitlines() if "&" in line}) == 1
    )

    figure = Figure()
    run = reports._read(tmp_path, "run")
    run_page._confusions(run).blocks[1].draw(figure)
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == gestures
    assert figure.axes[0].images[0].get_array().tolist() == [[100, 0], [25, 75]]


def test_seeds_are_averaged_before_subjects_are_compared(tmp_path, undrawn):
    flags, columns = {"sweep.seed": "0,1,2"}, {"protocol": ["within"], "seed": [0, 1, 2]}
    results = make_run(tmp_path, flags=flags, **columns)
    write_report([tmp_path])
    means = 100 * results.pivot_table("accuracy", "subject", "model")
    expected = scipy.stats.ttest_rel(means.a, means.b)
    (test,) = pd.read_csv(tmp_path / "report_files/tests.csv").to_dict("records")
    assert (test["Test"], test["p"]) == ("paired t", pytest.approx(expected.pvalue))
    bounds = test["Difference low"], test["Difference high"]
    assert bounds == pytest.approx(tuple(expected.confidence_interval()))
    spread = pd.read_csv(tmp_path / "report_files/sweep.csv")["SD over seeds"]
    assert list(spread) == pytest.approx(
        list(100 * results.pivot_table("accuracy", "seed", "model").std())
    )


@pytest.mark.parametrize(
    ("config", "changes", "difference"),
    [
        ("db2_top5", {}, ""),
        ("db2_transient", {"flags": {"data.exercises": "1", "seed": "3"}}, ""),
        ("db2_transient", {"flags": {"train.steps": "9"}}, "training length (train.steps is 9,"),
        ("db2_top5", {"flags": {"transfer.tune_steps_ratio": "0.1"}}, "training length (transfer."),
        ("db2_top5", {"flags": {"sweep.train.steps": "9,3000"}}, "training length"),
        ("db2_top5:size=cpu", {}, "model size (size is cpu, not paper); training length"),
        ("db2_top5:data=db3", {}, "data (db3, not db2)"),
        ("db2_top5", {"subjects": range(39)}, "subjects (39, not 40)"),
        ("db2_top5", {"simulated": [True]}, "data (simulated, not db2)"),
        ("db2_top5", {"flags": {"model.filters": "8,8"}}, "model size (model.filters is 8,8, not"),
        ("db2_top5", {"flags": {"data.exercises": "2"}}, "classes (data.exercises is 2,"),
        ("db2_top5", {"flags": {"preprocess.window_ms": "200"}}, "preprocessing (preprocess."),
    ],
)
def test_the_papers_figure_needs_its_experiment(tmp_path, undrawn, config, changes, difference):
    make_run(
        tmp_path, config, ["dilated_eff_caps"], **{"subjects": range(40), **TRANSFER, **changes}
    )
    page = write_report([tmp_path]).read_text()
    table = pd.read_csv(tmp_path / "report_files/temporal.csv")
    assert list(table.get("100%, paper's", [])) == ([] if difference else [77.5])
    assert (f"this run differs in {difference}" in page) == bool(difference)


@pytest.mark.parametrize("classes", [13, 53])
def test_emgcaps_on_one_exercises_files_is_not_the_papers_experiment(tmp_path, undrawn, classes):
    columns = {"protocol": ["pooled"], "span": ["windows"], "features": ["rms"], "chosen": ["x"]}
    results = make_run(tmp_path, "db5_emgcaps", ["emgcaps"], **columns)
    right = pd.DataFrame({"gesture": range(classes), "decision": range(classes), "windows": 1})
    confusions = results[["model", "subject", *columns]].merge(right, "cross")
    confusions.to_csv(tmp_path / "confusions.csv", index=False)
    page = write_report([tmp_path]).read_text()
    assert ("emgcaps, paper&#39;s" in page) == (classes == 53)
    assert ("this run differs in classes (13, not 53)." in page) == (classes == 13)


def test_runs_are_paired_only_on_the_same_people(tmp_path, undrawn, capsys):
    configs = {"first": "compare", "the second": "compare", "other people": "compare:data=db5"}
    first, second, other = (
        make_run(tmp_path / name, config, ["a"]).accuracy for name, config in configs.items()
    )
    assert main(["report", *(str(tmp_path / name) for name in configs)]) == 0
    assert capsys.readouterr().out.strip() == str(tmp_path / "first/comparison.html")
    tests = pd.read_csv(tmp_path / "first/comparison_files/tests.csv")
    assert list(tests.Test) == ["paired t", "Mann-Whitney"]
    p = scipy.stats.ttest_rel(first, second).pvalue, scipy.stats.mannwhitneyu(first, other).pvalue
    assert list(tests["Corrected p"]) == pytest.approx(np.minimum(2 * np.array(p), 1))
    fields = pd.read_csv(tmp_path / "first/comparison_files/differences.csv").Field
    assert "data.name" in set(fields) and "seed" not in set(fields)
    assert "The runs differ in data, split" in (tmp_path / "first/comparison.html").read_text()


def test_a_run_in_which_everything_failed_still_has_a_report(tmp_path):
    make_run(tmp_path).assign(accuracy=np.nan).to_csv(tmp_path / "results.csv", index=False)
    assert "Left out where the loss turned NaN" in write_report([tmp_path]).read_text()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("results.csv", None, "holds no results.csv"),
        ("results.csv", "", "not as it was written"),
        ("results.csv", "model,subject\na,1\n", "no column 'accuracy'"),
        ("results.csv", "model,subject,accuracy,balanced_accuracy,windows\na,1,1,1,1", "protocol"),
        ("results.csv", "model,subject\na,1\nTotal,\n", "row 3 has no subject"),
        ("onset.csv", "model,subject,time_ms,accuracy,windows\na,1,x,1,1", "onset.csv is not as"),
        ("config.json", "{", "no readable config.json"),
        ("config.json", '{"format_version": 1, "config": {}, "data": {}}', "config.json"),
        ("config.json", '{"format_version": 2}', "newer capsjax"),
    ],
)
def test_a_damaged_folder_gets_one_sentence(tmp_path, capsys, name, content, message):
    make_run(tmp_path)
    (tmp_path / name).unlink() if content is None else (tmp_path / name).write_text(content)
    assert main(["report", str(tmp_path)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_report_never_replaces_a_runs_own_file(tmp_path):
    make_run(tmp_path)
    before = (tmp_path / "results.csv").read_text()
    assert main(["report", str(tmp_path), "--out", str(tmp_path / "results.csv")]) == 2
    assert (tmp_path / "results.csv").read_text() == before

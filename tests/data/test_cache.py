"""The cache's command, and signals that wait there on disk."""

import tracemalloc

import pytest

from capsjax.cli import main
from capsjax.config import load_config
from capsjax.studies import load_subjects

PARTS = {"downloads", "prepared", "compiled"}


@pytest.mark.parametrize(
    ("flags", "cleared"),
    [
        ([], set()),
        (["--clear"], {"prepared", "compiled"}),
        (["--clear", "downloads"], {"downloads"}),
    ],
)
def test_it_shows_the_sizes_and_clears_only_what_is_asked(flags, cleared, tmp_path, capsys):
    for part in (*PARTS, "mine"):
        (tmp_path / part / "inner").mkdir(parents=True)
        (tmp_path / part / "inner/file").write_bytes(bytes(300_000))
    (tmp_path / "prepared/link").symlink_to(tmp_path / "mine")
    assert main(["cache", f"--folder={tmp_path}", *flags]) == 0
    assert capsys.readouterr().out.count("0.3 MB") == 3
    left = {path.parts[-3] for path in tmp_path.glob("*/inner/file")}
    assert left == {*PARTS, "mine"} - cleared


def test_a_missing_cache_is_empty(tmp_path, capsys):
    assert main(["cache", f"--folder={tmp_path}/none", "--clear"]) == 0
    assert capsys.readouterr().out.count("0.0 MB") == 3 and not list(tmp_path.iterdir())


def test_subjects_beyond_the_limit_are_the_same_but_take_no_memory(tmp_path, monkeypatch):
    fields = {"data.cache": str(tmp_path), "data.simulation.subjects": "3"}
    config = load_config("demo", fields | {"data.simulation.rate": "2000"})
    expected, _ = load_subjects(config)
    monkeypatch.setattr("capsjax.data.subjects._MOST_HELD_BYTES", 0)
    tracemalloc.start()
    found, _ = load_subjects(config)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert [s.fingerprint() for s in found] == [s.fingerprint() for s in expected]
    assert held < sum(s.signal.nbytes for s in expected[0].train) / 2
    assert not list(tmp_path.iterdir())

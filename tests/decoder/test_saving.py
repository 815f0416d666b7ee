"""Saving a decoder loses nothing, wherever it goes and however it ends."""

import errno
import itertools
import os
import shutil
import zipfile
from pathlib import Path

import pytest

from capsjax import decoder as api
from capsjax.cli import main
from capsjax.decoder import storage
from tests.helpers import ROOT

FILES = {"decoder.json", "arrays.npz"}


def unpack(release, folder):
    with zipfile.ZipFile(ROOT / f"tests/releases/{release}.zip") as archive:
        folder.mkdir(exist_ok=True)
        inner = next(n for n in archive.namelist() if n.endswith("/decoder.json")).rpartition("/")[
            0
        ]
        for name in FILES:
            (folder / name).write_bytes(archive.read(f"{inner}/{name}"))
    return folder


def held(folder):
    return [file.read_bytes() for file in storage._files(folder) if file.exists()]


def names_in(folder):
    return {path.name for path in folder.iterdir()}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return unpack("9049e50", tmp_path_factory.mktemp("stored"))


@pytest.fixture(scope="module")
def decoder(stored):
    return api.load(stored)


@pytest.mark.parametrize("release", ["6ee9601", "9049e50"])
def test_overwriting_leaves_hidden_files(decoder, release, tmp_path):
    before = held(unpack(release, tmp_path))
    (tmp_path / ".git").mkdir()
    (tmp_path / ".git/HEAD").write_text("mine")
    decoder.save(tmp_path, overwrite=True)
    assert names_in(tmp_path) == {*FILES, ".git"} and held(tmp_path) != before
    assert (tmp_path / ".git/HEAD").read_text() == "mine"


def test_an_empty_mount_point_is_written_in_and_never_replaced(decoder, tmp_path):
    (mount := tmp_path / "mount").mkdir()
    (mount / "lost+found").mkdir()
    os.utime(tmp_path, (0, 0))
    decoder.save(mount)
    decoder.save(mount, overwrite=True)
    assert names_in(mount) == {*FILES, "lost+found"}
    assert tmp_path.stat().st_mtime == 0  # as a rename, or anything made beside it, would change


@pytest.mark.parametrize(("moves", "was_there"), [*itertools.product(range(4), [True]), (1, False)])
def test_a_save_that_fails_or_is_killed_keeps_the_old_decoder(
    decoder, moves, was_there, tmp_path, monkeypatch
):
    def fail_once(source, target):
        if next(count) == moves:
            shutil.copytree(failed, killed)
            raise PermissionError("The file is open in another program")
        return replace(source, target)

    failed, killed = tmp_path / "failed", tmp_path / "killed"
    replace, count = Path.replace, itertools.count()
    before = held(unpack("6ee9601", failed)) if was_there else []
    monkeypatch.setattr(Path, "replace", fail_once)
    with pytest.raises(PermissionError):
        decoder.save(failed, overwrite=True)
    assert held(failed) == before and names_in(failed) == (FILES if was_there else set())
    if was_there:
        assert held(killed) == before
        assert main(["fit", "unread", f"--out={killed}"]) == 2 and held(killed) == before
    if moves == 3:
        assert api.load(killed).gestures == api.load(failed).gestures != decoder.gestures
    decoder.save(killed, overwrite=was_there)
    assert names_in(killed) == FILES and held(killed) != before


@pytest.mark.parametrize(
    "words",
    [
        "fit unread --out",
        "adapt unread unread --out",
        "calibrate unread unread --out",
        "record --from=unopened --gestures=a,b --out",
        "export {} --onnx",
    ],
)
def test_a_folder_that_cannot_be_written_is_refused_first(
    stored, words, tmp_path, monkeypatch, capsys
):
    def read_only(*_):
        raise OSError(errno.EROFS, "Read-only file system")

    words = [word.format(stored) for word in words.split()]
    (tmp_path / "file").touch()
    assert main([*words, f"{tmp_path}/file/new"]) == 2
    monkeypatch.setattr(os, "mkdir", read_only)
    assert main([*words, f"{tmp_path}/new"]) == 2
    assert capsys.readouterr().err.count("Nothing can be saved in") == 2

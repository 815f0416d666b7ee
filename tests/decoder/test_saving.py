"""Saving a decoder loses nothing, wherever it goes and however it ends."""

import codecs
import dataclasses
import errno
import itertools
import json
import os
import shutil
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from flax import traverse_util

from capsjax import InputError
from capsjax import decoder as api
from capsjax.cli import main
from capsjax.decoder import storage
from tests.helpers import ROOT

FILES = {"decoder.json", "arrays.npz"}


def unpack(release, folder, name=""):
    with zipfile.ZipFile(ROOT / f"tests/releases/{release}.zip") as archive:
        folder.mkdir(exist_ok=True)
        found = next(n for n in archive.namelist() if n.endswith(f"{name}/decoder.json"))
        for file in FILES:
            (folder / file).write_bytes(archive.read(found.replace("decoder.json", file)))
    return folder


def held(folder):
    return [file.read_bytes() for file in storage._files(folder) if file.exists()]


def names_in(folder):
    return {path.name for path in folder.iterdir()} - {storage._LOCK}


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


@pytest.fixture(scope="module")
def latest(tmp_path_factory):
    return unpack("fd49e4b", tmp_path_factory.mktemp("latest"), "fitted")


def marked(decoder, mark):
    """The decoder with `mark` in both its settings and its arrays."""
    state = decoder._state.with_network(temperature=mark)
    return api.Decoder(dataclasses.replace(state, limits=np.full(7, mark)))


@pytest.mark.parametrize("overwrite", [False, True])
def test_racing_saves_leave_one_decoder_whole_and_loads_see_one(
    decoder, overwrite, tmp_path, monkeypatch
):
    def slowly(source, target):
        time.sleep(0.01)
        return replace(source, target)

    def mark_seen():
        state = storage.load(tmp_path)
        assert state.network.temperature == state.limits[0]
        return state.limits[0]

    replace = Path.replace
    monkeypatch.setattr(Path, "replace", slowly)
    if overwrite:
        marked(decoder, 9.0).save(tmp_path)
    with ThreadPoolExecutor(4) as threads:
        saves = {
            mark: threads.submit(marked(decoder, mark).save, tmp_path, overwrite=overwrite)
            for mark in (1.0, 2.0, 3.0, 4.0)
        }
        while overwrite and not all(save.done() for save in saves.values()):
            mark_seen()
    refusals = [str(save.exception()) for save in saves.values() if save.exception()]
    assert len(refusals) == (0 if overwrite else 3)
    assert all("already holds a decoder" in refusal for refusal in refusals)
    assert saves[mark_seen()].exception() is None and names_in(tmp_path) == FILES


def test_loading_needs_no_right_to_write(decoder, stored, tmp_path, monkeypatch):
    def read_only(_):
        raise OSError(errno.EROFS, "Read-only file system")

    assert {path.name for path in stored.iterdir()} == FILES
    decoder.save(tmp_path)
    monkeypatch.setattr(storage.locks, "acquire", read_only)
    assert api.load(tmp_path).gestures == decoder.gestures


def test_a_byte_order_mark_is_passed_over(decoder, stored, tmp_path):
    file = shutil.copytree(stored, tmp_path / "copy") / "decoder.json"
    file.write_bytes(codecs.BOM_UTF8 + file.read_bytes())
    assert api.load(file.parent).gestures == decoder.gestures


def test_learnt_confusions_survive_saving(latest, tmp_path):
    def with_confusions(confusions):
        guards = state.guards._replace(habits=state.guards.habits._replace(confusions=confusions))
        return api.Decoder(dataclasses.replace(state, guards=guards))

    def steady(decoder):
        windows = state.memory.windows[np.argsort(state.memory.labels, kind="stable")]
        return decoder.predict(np.concatenate(windows) / state.z_score.gain, steady=True)

    state = storage.load(latest)
    confusions = np.pad(np.triu(np.full((3, 3), 0.5), 1) + np.eye(3, k=-1) / 4, (0, 1))
    with_confusions(confusions).save(tmp_path)
    np.testing.assert_array_equal(storage.load(tmp_path).guards.habits.confusions, confusions)
    assert steady(api.load(tmp_path)) == steady(with_confusions(confusions))
    assert steady(api.load(tmp_path)) != steady(with_confusions(0 * confusions))


def edited(latest):
    """Yields a name, settings and arrays for each way to spoil a field of a decoder."""
    settings = traverse_util.flatten_dict(json.loads((latest / "decoder.json").read_text()))
    with np.load(latest / "arrays.npz") as archive:
        arrays = dict(archive)
    sampled = ("sharpening", "steepness", "doubt_bounds", "name", "channels", "steps")
    for key in settings:
        if key[-1] in sampled or (len(key) == 1 and key != ("capsjax",)):
            yield f"no {key}", {k: v for k, v in settings.items() if k != key}, arrays
            for value in ("text", -1, np.nan, [[1]], *([] if key == ("rest",) else [None])):
                yield f"{key} = {value}", settings | {key: value}, arrays
    for key, value in {
        ("hop",): 2.5,
        ("temperature",): 0,
        ("gestures",): [1, 1, 2, 3],
        ("layout", "rings"): [[0, 8]],
        ("layout", "names"): ["one"],
        ("model", "linear_share"): "text",
        ("model", "unheard_of"): 1,
    }.items():
        yield f"{key} = {value}", settings | {key: value}, arrays
    signed = ("gain", "limits", "labels", "residual", "temperature", "familiar", "doubt")
    for name, array in arrays.items():
        if name.startswith("variables") and not name.endswith("kernel"):
            continue
        yield f"{name} is NaN", settings, arrays | {name: array * np.nan}
        if array.ndim:
            yield f"{name} is short", settings, arrays | {name: array[..., 1:]}
        if name.endswith(signed):
            yield f"{name} is negative", settings, arrays | {name: -array}
        if name not in ("limits", "guards/familiar", "guards/patterns"):  # older releases lack them
            yield f"no {name}", settings, {k: v for k, v in arrays.items() if k != name}


def test_an_edited_decoder_gets_one_sentence(latest, tmp_path):
    missed = []
    for name, settings, arrays in edited(latest):
        (tmp_path / "decoder.json").write_text(json.dumps(traverse_util.unflatten_dict(settings)))
        np.savez(tmp_path / "arrays.npz", **arrays)
        try:
            api.load(tmp_path)
            missed.append(name)
        except InputError as error:
            assert "\n" not in str(error), name
    assert not missed

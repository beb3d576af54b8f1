"""Nothing is lost: not by a failed rename, a planted stage, another job, or an open file."""

import errno
import gc
import inspect
import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

import specklesim
from specklesim import SpecklesimError
from specklesim.base import staging, swapping, unfinished_work
from specklesim.rendering.renderer import Renderer
from tests.support import plain_scene, read, run, same, save, tree

SCENE = "grid = { width = 40, height = 40 }\nregions.a.mean = 1"


def failing(monkeypatch, fails):
    """Make a rename fail where `fails(count, source)` says so. Return the list of those that did."""
    counter, failed, rename = itertools.count(), [], os.rename

    def flaky(source, target, **options):
        if fails(next(counter), Path(source)):
            failed.append(source)
            raise PermissionError(errno.EACCES, "in use by another program", str(source))
        rename(source, target, **options)

    monkeypatch.setattr(os, "rename", flaky)
    return failed


def replace_files():
    earlier_files = [Path("out", name) for name in ("a", "b", "deep/gone")]
    with staging.Destination(
        Path("out"), None, (), lambda: earlier_files, replaces_all=True
    ).staged() as stage:
        (stage / "deep").mkdir()
        for name in ("a", "b", "deep/c"):
            (stage / name).write_text("new")


def recover():
    with swapping.locked_and_repaired(Path("out")):
        pass


@pytest.fixture
def earlier():
    Path("out/deep").mkdir(parents=True)
    for name in ("a", "b", "b.aux.xml", "deep/gone", "notes.txt"):
        Path("out", name).write_text("old")
    return tree("out")


REPLACED = {"a": b"new", "b": b"new", "deep/c": b"new", "notes.txt": b"old"}


@pytest.mark.parametrize("for_good", [False, True])
@pytest.mark.parametrize("call", range(7))
def test_a_rename_that_fails_is_rolled_back(earlier, monkeypatch, call, for_good):
    failed = failing(monkeypatch, lambda count, _: count == call or (for_good and count > call))
    with pytest.raises(SpecklesimError, match=r"in use.*Earlier files are unchanged"):
        replace_files()
    assert failed
    assert tree("out") == earlier
    assert len(os.listdir("out")) == len(earlier)


def test_if_rolling_back_fails_too_the_files_are_kept_and_come_back(earlier, monkeypatch):
    with monkeypatch.context() as patch:
        failing(patch, lambda count, _: count >= 2)
        patch.setattr(shutil, "move", os.rename)
        with pytest.raises(SpecklesimError, match=r"safe in .*old") as caught:
            replace_files()
    assert "unchanged" not in str(caught.value)
    recover()
    assert tree("out") == earlier


@pytest.mark.parametrize("call", range(7))
def test_after_a_kill_at_any_rename_the_folder_is_made_whole(earlier, call):
    code = f"""
import os, itertools
from pathlib import Path
from specklesim.base import staging
counter, rename = itertools.count(), os.rename
os.rename = lambda *paths: os._exit(9) if next(counter) == {call} else rename(*paths)
{inspect.getsource(replace_files)}
replace_files()
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 9
    recover()
    assert tree("out") == (earlier if call < 4 else REPLACED)


@pytest.mark.parametrize("kind", ["geotiff", "vrt"])
def test_a_render_with_a_file_open_elsewhere_stays_whole(monkeypatch, kind):
    Path("s.toml").write_text(SCENE)
    run("render", "s.toml", "--format", kind)
    before, arguments = tree("s"), ("render", "s.toml", "--seed", 1, "--format", kind)
    with monkeypatch.context() as patch:
        failing(patch, lambda _, source: source == Path("s/recipe.toml"))
        assert "recipe.toml: in use" in run(*arguments, status=1).stderr
    assert {name: data for name, data in tree("s").items() if "-chunks-" not in name} == before
    if kind == "vrt":  # its finished chunks are kept for the next try
        monkeypatch.setattr(Renderer, "block", None)
    run(*arguments)
    assert tree("s").keys() == before.keys()
    assert tree("s") != before


def test_a_render_killed_while_it_moved_files_can_be_replaced():
    Path("s.toml").write_text(f"regions.a.mean = '{save('m.tif', np.ones((9, 9), 'f4'))}'")
    run("render", "s.toml")
    stage = Path("s/.specklesim-partial-1-x")
    (stage / "old").mkdir(parents=True)
    (stage / "replaces").write_text("recipe.toml")
    Path("s/recipe.toml").rename(stage / "old/recipe.toml")  # it alone says that input-1.tif is ours
    run("render", "s.toml")
    assert not stage.exists()


@pytest.mark.parametrize("listed", ["../notes.txt\nnotes.txt\n{here}/notes.txt\n..\n.", ""])
@pytest.mark.parametrize("link", [None, "old", "new", "replaces", "new/a", unfinished_work.LOCK_FILE, "."])
def test_a_planted_stage_touches_nothing_of_the_users(earlier, listed, link):
    Path("elsewhere").mkdir()
    for name in ("notes.txt", "elsewhere/notes.txt", "elsewhere/replaces"):
        Path(name).write_text("mine")
    stage = Path("out/.specklesim-partial-4194305-x")
    for part in ("old", "new"):
        (stage / part).mkdir(parents=True)
        (stage / part / "notes.txt").write_text("planted")
    (stage / "replaces").write_text(listed.format(here=Path.cwd()))
    if link:
        path = Path(os.path.normpath(stage / link))
        target = "elsewhere" if path.is_dir() else "notes.txt"
        shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
        path.symlink_to(Path(target).absolute())
    replace_files()
    assert tree("elsewhere") == {"notes.txt": b"mine", "replaces": b"mine"}
    assert Path("notes.txt").read_text() == "mine"
    assert {name: data for name, data in tree("out").items() if not name.startswith(".")} == REPLACED


@pytest.mark.parametrize("plant", ["link", "file"])
def test_planted_chunks_touch_nothing_of_the_users(monkeypatch, plant):
    Path("s.toml").write_text(SCENE)
    with monkeypatch.context() as patch:
        patch.setattr(staging, "swap", lambda *_: sys.exit(1))
        run("render", "s.toml", "--format", "vrt", status=1)
    (files,) = Path("s").glob(".*/files")
    Path("elsewhere").mkdir()
    for name in ("s/notes.txt", "elsewhere/0_0.tif"):
        Path(name).write_text("mine")
    if plant == "link":
        shutil.rmtree(files / "observed-tiles")
        (files / "observed-tiles").symlink_to(Path("elsewhere").absolute())
    else:
        (files / "notes.txt").write_text("planted")
    run("render", "s.toml", "--format", "vrt")
    assert tree("elsewhere") == {"0_0.tif": b"mine"}
    assert Path("s/notes.txt").read_text() == "mine"
    assert same(read("s/observed.vrt"), specklesim.render("s.toml").observed)


def test_a_live_stage_is_known_by_its_lock_and_not_by_a_process_number(earlier):
    code = """
import pathlib
from specklesim.base.staging import Destination
with Destination(pathlib.Path("out")).staged() as stage:
    (stage / "theirs").write_text("live")
    print(flush=True)
    input()
"""
    # In another container a live job's number is unknown here, and a dead one's may be taken.
    dead = Path(f"out/.specklesim-partial-{os.getpid()}-x/new")
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        (live,) = Path("out").glob(".specklesim-partial-*")
        assert str(other.pid) not in live.name
        dead.mkdir(parents=True)
        replace_files()
        assert live.exists()
        assert not dead.parent.exists()
        other.communicate(b"\n")
    assert other.returncode == 0
    assert tree("out") == REPLACED | {"theirs": b"live"}


def test_without_locks_no_stage_is_taken_for_dead(earlier, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "no locks available")

    monkeypatch.setattr("fcntl.flock", unsupported)
    with staging.Destination(Path("out")).staged() as stage:
        (stage / "first").write_text("live")
        replace_files()
    assert tree("out") == REPLACED | {"first": b"live"}


def test_a_lock_whose_file_is_removed_after_each_use_admits_one_job_at_a_time():
    code = """
from pathlib import Path
from specklesim.base.unfinished_work import locked
for _ in range(300):
    with locked(Path(), wait=True):
        count = int(Path("count").read_text())
        Path("count").write_text(str(count + 1))
"""
    Path("count").write_text("0")
    jobs = [subprocess.Popen([sys.executable, "-c", code]) for _ in range(3)]
    assert [job.wait() for job in jobs] == [0, 0, 0]
    assert tree(".") == {"count": b"900"}


def test_chunks_and_datasets_of_a_live_job_are_left_alone():
    Path("s.toml").write_text(SCENE)
    live, dead = Path("s/.specklesim-chunks-live"), Path("s/.specklesim-chunks-dead")
    for folder in (live, dead):
        (folder / "files").mkdir(parents=True)
    with unfinished_work.locked(live, wait=False):
        run("render", "s.toml", "--format", "vrt")
    assert (live / "files").exists()
    assert not dead.exists()

    arguments = ("dataset", "s.toml", "--count", 1, "--size", 8, "-o", "d")
    run(*arguments)
    Path("d/train/download.partial").write_text("mine")
    with unfinished_work.locked(Path("d"), wait=False, name=".specklesim-dataset-lock"):
        assert "another job" in run(*arguments, status=1).stderr
    run(*arguments)
    assert Path("d/train/download.partial").exists()


def held_under(folder):
    """The files that this process has open or mapped in a folder, apart from its locks."""
    process = psutil.Process()
    paths = [each.path for each in process.open_files()] + [each.path for each in process.memory_maps()]
    return [
        path for path in paths if Path(path).is_relative_to(Path(folder).absolute()) and "-lock" not in path
    ]


@pytest.fixture
def like_windows(monkeypatch, tmp_path):
    """Collect every file that is open when it is renamed or removed. No garbage collector closes one for us."""
    faults = []
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))

    def watched(plain):
        def checked(path, *more, **options):
            if Path(path).absolute().is_relative_to(tmp_path):
                faults.extend(held_under(path))
            return plain(path, *more, **options)

        return checked

    for owner, name in ((os, "rename"), (os, "replace"), (shutil, "rmtree")):
        monkeypatch.setattr(owner, name, watched(getattr(owner, name)))
    gc.disable()
    yield faults
    gc.enable()


@pytest.mark.slow
def test_no_file_is_open_when_it_is_moved_and_none_stays_open(like_windows, tmp_path):
    labels = np.repeat(np.uint8([[1, 2]]), 48, axis=1).repeat(80, axis=0)
    image = specklesim.add_speckle(labels.astype("f4") ** 3, 4)
    np.save("labels.npy", labels)
    np.save("image.npy", image)
    regions = {"a": {"mean": save("mean.tif", image)}}
    scene = specklesim.Scene(grid={"labels": "labels.npy"}, regions=regions)
    # What is returned or raised is kept, as a caller would keep it.
    kept = [
        specklesim.fit(image, "twin.toml", labels, looks=4),
        specklesim.benchmark(scene, "boxcar", {"copy": "cp {input} {output}"}, runs=1),
        specklesim.score("image.npy", "mean.tif", labels="labels.npy"),
        specklesim.write_render(scene, "out"),
        specklesim.verify(scene, "out"),
        specklesim.write_render(plain_scene(side=600, output={"quantity": "db", "format": "cog"}), "cog"),
        run("new", "labels.npy"),
        run("despeckle", "image.npy", "f.tif", "--filter", "boxcar"),
        run("render", "scene.toml", "--format", "vrt"),
        run("dataset", "scene.toml", "--count", 2, "--size", 8),
    ]
    with pytest.raises(specklesim.InputError, match="is constant") as caught:
        specklesim.fit(np.ones((99, 99)), "twin.toml")
    assert kept
    assert caught
    assert like_windows == []
    assert held_under(tmp_path) == []

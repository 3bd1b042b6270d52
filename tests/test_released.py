"""A program written against a release keeps working. The files in tests/released never change."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, started, until
from public_interface import public_interface

RELEASES = sorted((ROOT / "tests" / "released").glob("*.json"))


def breaks(then, now, path=""):
    """What a release had that is gone or has changed, and what is new but must be given."""
    if isinstance(then, dict):
        for key in then:
            yield from breaks(then[key], now[key], f"{path}/{key}") if key in now else [f"{path}/{key} is gone"]
        for key in now.keys() - then.keys():
            if isinstance(now[key], dict) and now[key].get("default") == "required":
                yield f"{path}/{key} is new and required"
    elif isinstance(then, list):
        yield from (f"{path} has lost {item}" for item in then if item not in now)
    elif then != now and then != "required":
        yield f"{path} was {then}, and is {now}"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_names_signatures_flags_and_config_keys_are_kept(release):
    assert list(breaks(json.loads(release.read_text()), public_interface())) == []


def test_each_kind_of_break_is_seen():
    then = {"f": {"a": {"place": 0, "default": "1"}, "b": {"place": 1}}, "g": {}, "words": ["x", "y"]}
    now = {"f": {"a": {"place": 0, "default": "2"}, "b": {"place": 2}, "c": {"default": "required"}}, "words": ["x"]}
    assert list(breaks(then, now)) == [
        "/f/a/default was 1, and is 2",
        "/f/b/place was 1, and is 2",
        "/f/c is new and required",
        "/g is gone",
        "/words has lost y",
    ]


def status(*arguments, **options):
    return subprocess.run([sys.executable, "-m", "dopt", *map(str, arguments)], check=False, **options).returncode


def test_exit_statuses_are_kept(tmp_path):
    model = ROOT / "tests" / "stored" / "1" / "models" / "steps.zarr"
    assert status("show", model) == 0
    assert status("show", tmp_path / "absent.zarr") == 2
    assert status("show", "--no-such-flag") == 2
    if Path("/dev/full").exists():
        with Path("/dev/full").open("w") as full:
            assert status("sample", model, "-n", 100_000, stdout=full) == 1
    with (tmp_path / "out.csv").open("w") as out, started("sample", model, "-n", "1e12", stdout=out) as process:
        until(lambda: (tmp_path / "out.csv").stat().st_size)
        process.send_signal(signal.SIGTERM)
        assert process.wait() == 130

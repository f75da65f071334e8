import csv
import json
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxepi.report.folder import check_folder, staged
from jaxepi.report.record import jsonable, write_csv
from jaxepi.report.writing import is_result


def publish(folder, mark, *names):
    with staged(folder) as stage:
        for name in names:
            (stage / name).write_text(mark)
        index = dict(format=1, files=[*names, "results.json"], mark=mark)
        (stage / "results.json").write_text(json.dumps(index))


def content(folder):
    return {str(p.relative_to(folder)): p.is_dir() or p.read_text() for p in folder.rglob("*")}


@pytest.fixture
def folder(tmp_path):
    publish(tmp_path / "out", "old", "report.html", "sweep.csv")
    (tmp_path / "out" / "notes.txt").write_text("mine")
    return tmp_path / "out"


def test_stale_results_go_and_other_files_stay(folder):
    publish(folder, "new", "report.html", "fit.csv")
    found = content(folder)
    assert json.loads(found.pop("results.json"))["mark"] == "new"
    assert found == {"report.html": "new", "fit.csv": "new", "notes.txt": "mine"}


@pytest.mark.parametrize("error", [OSError("disk full"), KeyboardInterrupt()])
def test_a_failure_while_writing_changes_nothing(folder, error):
    before = content(folder)
    with pytest.raises(type(error)), staged(folder) as stage:
        (stage / "report.html").write_text("half")
        raise error
    assert content(folder) == before


@pytest.mark.parametrize("failing", range(6))
def test_a_failure_at_any_rename_changes_nothing(folder, monkeypatch, failing):
    before, calls, replace = content(folder), iter(range(99)), Path.replace

    def flaky(source, target):
        if next(calls) == failing:
            raise PermissionError("open in another program")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", flaky)
    with pytest.raises(PermissionError):
        publish(folder, "new", "report.html", "fit.csv")
    assert content(folder) == before


def test_ctrl_c_cannot_split_the_renames(folder, monkeypatch):
    replace = Path.replace

    def interrupted(source, target):
        signal.raise_signal(signal.SIGINT)
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    publish(folder, "new", "report.html")
    assert content(folder)["report.html"] == "new"


def test_an_index_cannot_name_files_outside_its_folder(folder):
    (folder.parent / "kept").write_text("mine")
    (folder / "results.json").write_text(json.dumps(dict(format=1, files=["../kept"])))
    publish(folder, "new")
    assert (folder.parent / "kept").read_text() == "mine"


def test_a_folder_that_cannot_take_results_is_refused(folder):
    check_folder(folder, is_result)
    with pytest.raises(ValueError, match="is a file"):
        check_folder(folder / "notes.txt" / "deeper", is_result)
    (folder / "parameters.csv").write_text("mine")
    with pytest.raises(ValueError, match="would replace .*parameters.csv"):
        check_folder(folder, is_result)
    (folder / "results.json").write_text(json.dumps(dict(format=2, files=[])))
    with pytest.raises(ValueError, match="newer jaxepi"):
        check_folder(folder, is_result)


def test_text_is_never_a_spreadsheet_formula(tmp_path):
    frame = pd.DataFrame({"=a": ["=1+1", " @b", "-é", "c,\nd"], "n": [-1.5, -2, 0.1, np.nan]})
    write_csv(frame, tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(encoding="utf-8-sig", newline="") as file:
        columns = [*zip(*csv.reader(file), strict=True)]
    assert columns[0] == ("'=a", "'=1+1", "' @b", "'-é", "c,\nd")
    assert columns[1] == ("n", "-1.5", "-2.0", "0.1", "")


def test_json_holds_no_nan():
    found = jsonable({"a": (np.float32(1), np.inf), "b": np.array([np.nan]), "c": np.True_})
    assert json.dumps(found, allow_nan=False) == '{"a": [1.0, "inf"], "b": [null], "c": true}'

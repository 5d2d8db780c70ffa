"""Ordinary files that are easily misread, and the formats of other programs."""

import bz2
import io
import sys
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
import xlwt
from test_files import CLEAN, ROWS, workbook

import lmx
from lmx.cli import main

SILENT = {
    "a space inside quotes": ('y,g\n1,"b"" ,c"\n2,"d" \n', {"y": [1, 2], "g": ['b" ,c', "d"]}),
    "R's backslashes": ('"y" "g"\n"1" 3 "6\\" by 2"\n"2" 4 "C:\\"\n', {"y": [3, 4], "g": ['6" by 2', "C:\\"]}),
    "a backslash that escapes nothing": ('g,y\n"a\\",1\n"b",2\n', {"g": ["a\\", "b"], "y": [1, 2]}),
    "quoted labels": ('y,plot\n1,"2.1"\n2,"2.10"\n', {"y": [1, 2], "plot": ["2.1", "2.10"]}),
    "a quoted NA": ('"c","y"\n"NA",1\nNA,2\n"DE",3\n', {"c": ["NA", np.nan, "DE"], "y": [1, 2, 3]}),
    "a state called SD": ("s,y\nTX,1\nNY,2\nCA,4\nSD,9\n", {"s": ["TX", "NY", "CA", "SD"], "y": [1, 2, 4, 9]}),
    "escapes in a workbook": (
        workbook([["a_x000D_\nb", "y"], ["p_x000D_", 1], ["p", 2]]),
        {"a b": ["p"] * 2, "y": [1, 2]},
    ),
    "bzip2": (bz2.compress(b"x,y\n1,2\n"), {"x": [1], "y": [2]}),
}
WARNED = {
    "seem to list codes": ('t,box\n1.250,"1,4"\n2.125,3\n', {"t": [1.25, 2.125], "box": ["1,4", "3"]}),
    "no name for the last": ("y,x\n1.5,2,\n2.5,3,8\n", {"y": [1.5, 2.5], "x": [2, 3], "V3": [np.nan, 8]}),
    "'<LOD' on line 2": ('"","y"\n"1",<LOD\n"2",2\n"3",3\n', {"y": ["<LOD", 2, 3]}),
    "'lost' on line 4": ("g,y,\na,1,x\nb,2,x\nc,lost,x\n", {"g": list("abc"), "y": [1, 2, "lost"], "V3": ["x"] * 3}),
    "Line 5, 6, 7": ("g,y\na,1\nb,2\nc,6\nMean,3\nStd. dev.,2.6\nn,3\n", {"g": list("abc"), "y": [1, 2, 6]}),
    "Line 5 looks": ("g,y\na,1\nb,2\nc,6\nSD,2.65\n", {"g": list("abc"), "y": [1, 2, 6]}),
    "'none' on line 3": ("dose\n1\nnone\n2\n", {"dose": [1, np.nan, 2]}),
    "'null' on line 2": ("y,c\n1,null\n2,alt\n", {"y": [1, 2], "c": [np.nan, "alt"]}),
}


@pytest.mark.parametrize("name", SILENT)
def test_what_the_file_settles_is_read_as_it_stands(name, read):
    contents, expected = SILENT[name]
    pd.testing.assert_frame_equal(read(contents), pd.DataFrame(expected))


@pytest.mark.parametrize("message", WARNED)
def test_a_doubt_is_pointed_out(message, read):
    contents, expected = WARNED[message]
    with pytest.warns(lmx.LmxWarning, match=message):
        pd.testing.assert_frame_equal(read(contents), pd.DataFrame(expected))


def test_text_keeps_a_level_that_is_spelled_like_a_gap(read):
    assert read("y,c\n1,null\n2,alt\n", text="c").c.tolist() == ["null", "alt"]


def test_an_option_of_another_format_is_pointed_out(read):
    with pytest.warns(lmx.LmxWarning, match="sheet is not used"):
        read("x,y\n1,2\n", sheet=2)


def rewritten(contents, changes):
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(contents)) as old, zipfile.ZipFile(result, "w") as new:
        for name in {*old.namelist(), *changes}:
            new.writestr(name, changes.get(name, bytes)(old.read(name) if name in old.namelist() else b""))
    return result.getvalue()


def test_headers_of_several_rows_and_doubtful_workbooks_are_refused(read):
    years = [["plot", "yield"], [None, 2019, 2020], ["a", 3, 5], ["b", 4, 6]]
    survey = 't,q\nTime,How?\n"{""ImportId"":""t""}","{""ImportId"":""q""}"\n1,2\n'
    uncalculated = {
        "xl/worksheets/sheet1.xml": lambda xml: xml.replace(b"<v></v>", b"<v>0</v>").replace(b"<v />", b"<v>0</v>")
    }
    cases = [
        ("lines 1 and 2", workbook(years, change=lambda sheet: [sheet.merge_cells(c) for c in ("A1:A2", "B1:C1")])),
        ("lines 1 and 2", "plot,yield,\n,2019,2020\na,3,5\nb,4,6\n"),
        (r"skip=\[2, 3\]", survey),
        ("--sheet", workbook([["y"], ["1.5"], ["2"], ["3"]], [["mean"], [1], [2], [3]])),
        ("no stored result", rewritten(workbook([["x", "y"], [1, "=A2*2"]]), uncalculated)),
    ]
    for message, contents in cases:
        with pytest.raises(lmx.LmxError, match=message):
            read(contents)


def test_a_link_to_a_missing_drawing_is_no_damage(read):
    space = "http://schemas.openxmlformats.org"
    link = (
        f'<Relationship Id="r1" Type="{space}/officeDocument/2006/relationships/drawing" Target="../drawings/d.xml"/>'
    )
    links = f'<Relationships xmlns="{space}/package/2006/relationships">{link}</Relationships>'.encode()
    contents = rewritten(workbook(ROWS), {"xl/worksheets/_rels/sheet1.xml.rels": lambda _: links})
    pd.testing.assert_frame_equal(read(contents), CLEAN)


def test_an_old_workbook(read):
    book, contents = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("data")
    for (row, column), value in np.ndenumerate(np.array(ROWS, object)):
        sheet.write(row, column, value)
    book.save(contents)
    pd.testing.assert_frame_equal(read(contents.getvalue()), CLEAN)


CODED = pd.DataFrame({"dose": [3.0, 1, 2, np.nan], "y": [1.5, 2, np.nan, 4], "id": ["007", "NA", "x", "y"]})
LEVELS = {1: "low", 2: "mid", 3: "high"}
DECODED = CODED.assign(dose=pd.Categorical(CODED.dose.map(LEVELS), LEVELS.values()))


@pytest.mark.parametrize("kind", ["sav", "dta", "xport", "rds", "rda"])
def test_other_programs_files_keep_their_levels_in_the_coded_order(kind, tmp_path, monkeypatch):
    path, library = tmp_path / "table", "rdata" if kind.startswith("rd") else "pyreadstat"
    if library == "rdata":
        table = DECODED.astype({"id": object}).set_axis(pd.RangeIndex(1, 5))
        getattr(rdata, f"write_{kind}")(path, table if kind == "rds" else {"trial": table})
    else:
        labels = {} if kind == "xport" else {"variable_value_labels": {"dose": LEVELS}}
        getattr(pyreadstat, f"write_{kind}")(CODED, path, **labels)
    pd.testing.assert_frame_equal(lmx.read_table(path), CODED if kind == "xport" else DECODED)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(lmx.LmxError, match=r"lmx\[formats\]"):
        lmx.read_table(path)


def test_declared_gaps_and_partly_labelled_columns(tmp_path):
    table, path = pd.DataFrame({"age": [30.0, 99, 41], "score": [1.0, 4, 7]}), tmp_path / "table"
    pyreadstat.write_sav(table, path, missing_ranges={"age": [99]}, variable_value_labels={"score": {1: "never"}})
    with pytest.warns(lmx.LmxWarning, match="labels for only some"):
        pd.testing.assert_frame_equal(lmx.read_table(path), table.replace(99, np.nan))
    path.write_bytes(path.read_bytes()[:190])
    with pytest.raises(lmx.LmxError, match="SPSS file, but is damaged"):
        lmx.read_table(path)


@pytest.mark.parametrize(
    ("source", "target"), [("~/data.csv", "data.csv"), ("data.csv", "~/data.csv"), ("~/data.csv", "link.csv")]
)
def test_no_spelling_of_a_path_overwrites_the_data(source, target, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data.csv").write_text(contents := "x,y\n1,2\n2,5\n3,5\n")
    (tmp_path / "link.csv").symlink_to("data.csv")
    assert main(["fit", source, "y ~ x", "--output", target]) == 1
    assert "would overwrite" in capsys.readouterr().err and (tmp_path / "data.csv").read_text() == contents
    assert main(["fit", source, "y ~ x", "--output", "~/result.csv"]) == 0 and (tmp_path / "result.csv").exists()

"""Lists for --files-from, as people and programs save them."""

import os
import unicodedata
from pathlib import Path

import pytest

NAMES = ["in/x/café 1.tif", "in/y/b.tif"]
TEXT = "".join(f"{name}\n" for name in NAMES)


def each(form):
    return "".join(form.format(name) + "\r\n" for name in NAMES).encode()


@pytest.fixture
def planned(put, batch):
    """Plans a batch of this list, in a tree that holds more than is listed. Returns the outputs, and stderr."""

    def planned(data, code=0):
        Path("list").write_bytes(data)
        summary = batch("--files-from", "list", "--dry-run", code=code)
        return sorted(os.path.relpath(line["output"], "out") for line in summary.get("planned", ())), summary["stderr"]

    for name in (*NAMES, "in/x/not listed.tif"):
        put(name)
    return planned


WANTED = ["x/café 1.zarr", "y/b.zarr"]
ENCODINGS = "utf-8-sig utf-16 utf-16-le utf-16-be utf-32 utf-32-le utf-32-be cp1252 cp850 mac_roman"
FORMS = {
    **{encoding: TEXT.encode(encoding) for encoding in ENCODINGS.split()},
    "wide with dots": TEXT.replace("in/", "./in/").strip().encode("utf-16-le"),
    "wide with NULs": TEXT.replace("\n", "\0").encode("utf-16"),
    "carriage returns": TEXT.replace("\n", "\r").encode(),
    "joined lists": each("\ufeff{}"),
    "quotes": each('"{}"'),
    "single quotes": each("'{}' "),
    "curled quotes": each("\u201c{}\u201d"),
    "spaces": each("  {} \t\xa0"),
    "blank rows": each("{},,\n\n,,\n \x1a"),
    "columns": each('"{}";1,5;dark sky'),
    "tabs": each("{}\t10"),
    "remarks": each("{}  # the best"),
    "escaped spaces": TEXT.replace(" ", "\\ ").encode(),
    "backslashes": each('".\\{}"').replace(b"/", b"\\"),
    "decomposed": unicodedata.normalize("NFD", TEXT).encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_outputs(form, planned):
    assert planned(FORMS[form]) == (WANTED, "")


@pytest.mark.parametrize("line", ["# night 1", "#in/x/not listed.tif", "path", '"FullName","Length"', "//", "-----"])
def test_a_dropped_line_is_reported_and_moves_nothing(line, planned):
    outputs, said = planned(f"{line}\n{TEXT}".encode())
    assert outputs == WANTED
    assert "line 1 of list" in said and line in said


@pytest.mark.parametrize("line", ["missing.tif", "in/z/missing.tif", "C:\\data\\a.tif", "the end", '"."', "/ "])
def test_a_line_that_names_nothing_is_never_silent_and_moves_nothing(line, planned):
    outputs, said = planned(f"{TEXT}{line}".encode(), code=0 if line == "/ " else 1)
    assert outputs == WANTED
    assert line.strip() in said


@pytest.mark.parametrize("name", ["#1.tif", " a.tif", '"a".tif', "a\\b.tif", "a.tif,b.tif", "[a].tif", "a # b.tif"])
def test_a_line_that_names_a_file_is_taken_literally(name, put, planned):
    put(name), put("a.tif"), put("a/b.tif")
    assert planned(name.encode()) == ([name.removesuffix("tif") + "zarr"], "")


def test_a_missing_folder_is_no_heading(planned):
    assert "night1" in planned(b"night1\nin\n", code=1)[1]


def test_a_line_that_two_code_pages_read_as_two_files_is_not_guessed(put, planned):
    put("in/x/cafÚ 1.tif")
    outputs, said = planned(TEXT.encode("cp1252"), code=1)
    assert len(outputs) == 1 and "may mean" in said


@pytest.mark.parametrize("data", [TEXT.encode("utf-16")[:-1], TEXT.encode("utf-16-le")[:-1], b"\x02\x03.\0/\0\x01"])
def test_what_is_no_list_is_refused(data, planned):
    assert "no list of inputs" in planned(data, code=2)[1]

"""What a batch takes, what it passes over, and where the outputs go."""

import json
import os
import shutil
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from click.testing import CliRunner

import mcstream
from mcstream.cli import main


@pytest.fixture
def tree(put):
    made = {
        "a.zarr": put("in/a.tif"),
        'it\'s "b" [1]/é $x.v2.zarr': put('in/it\'s "b" [1]/é $x.v2.npy', (5, 24, 36)),
        "deep/er/c.zarr": put("in/deep/er/c.zarr"),
        "deep/50_done.zarr": put("in/deep/50%done.ome.tif"),
    }
    for hidden in ("in/.hidden.tif", "in/.cache/d.tif", "in/__MACOSX/e.tif"):
        put(hidden)
    Path("in/a.tif.xmp").write_text("<x/>")
    return made


def test_a_tree_is_mirrored(tree, batch, check):
    os.symlink("..", "in/deep/up")
    summary = batch("in", "in/a.tif")
    assert (summary["counts"], summary["passed_over"]) == ((4, 0, 0), 1)
    check(tree)
    lines = list(map(json.loads, Path(summary["report"]).read_text().splitlines()))
    assert {(line["format"], line["status"], line["pattern"]) for line in lines} == {(2, "done", "RGGB")}
    assert {line["output"] for line in lines} == {os.path.abspath(f"out/{name}") for name in tree}


def test_globs(tree, batch, check):
    batch("in/**/*.tif")
    check({name: tree[name] for name in ("a.zarr", "deep/50_done.zarr")})
    assert batch("in/**")["counts"] == (2, 2, 0)
    check(tree)
    assert "nothing matches" in batch("in/*.dng", code=1)["stderr"]


@pytest.mark.parametrize("separator", ["\n", "\r\n", "\0"])
def test_a_list_of_paths_is_mirrored_from_their_common_folder(separator, put, check):
    made = {"x/a.tif": put("in/x/a.tif"), "y/a b.tif": put("in/y/a b.tif")}
    words = [
        "batch",
        "--files-from",
        "-",
        "--out-dir",
        "out",
        "--to",
        "tif",
        "--pattern",
        "RGGB",
        "--method",
        "bilinear",
    ]
    result = CliRunner().invoke(main, words, "".join(f"in/{name}{separator}" for name in made))
    assert "2 done" in result.stdout
    check(made)


def test_the_root_can_be_fixed(put, batch, check):
    made = {"x/a.zarr": put("in/x/a.tif")}
    batch("in/x/a.tif", "--root", "in")
    check(made)
    assert "--root" in batch("in/x/a.tif", "--root", "elsewhere", code=2)["error"]


@pytest.mark.parametrize("to", ["zarr", "tif", "npy"])
def test_its_own_outputs_are_passed_over(to, put, batch):
    put("a.tif")
    assert batch(".", "--to", to)["counts"] == (1, 0, 0)
    assert batch(".", "--to", to)["counts"] == (0, 1, 0)
    assert batch(*os.listdir(), "--to", to)["counts"] == (0, 1, 0)


def test_outputs_may_lie_beside_their_inputs(put, batch):
    put("in/a.tif")
    assert batch("in", "--out-dir", "in")["counts"] == (1, 0, 0)
    os.remove("in/mcstream-report.jsonl")
    assert batch("in", "--out-dir", "in")["counts"] == (0, 1, 0)
    mcstream.run("in/a.tif", "in/by hand.tif", pattern="RGGB", method="bilinear")
    assert batch("in")["counts"] == (1, 0, 0)


@pytest.mark.parametrize(
    ("names", "flags", "words"),
    [
        (["5%d.tif", "5_d.tif"], [], "would both be written to"),
        (["a.tif"], ["--to", "tif", "--out-dir", "in", "--overwrite"], "would replace it"),
        (["a.npy", "a.tif/b.npy"], ["--to", "tif"], "a folder of other outputs"),
    ],
)
def test_clashes_are_refused_before_the_start(names, flags, words, put, batch):
    for name in ("fine.npy", *names):
        put(f"in/{name}")
    before = set(Path().rglob("*"))
    assert words in batch("in", *flags, code=2)["error"]
    assert set(Path().rglob("*")) == before


def test_each_file_keeps_its_own_pattern(put, batch, check):
    made = {f"{pattern}.zarr": put(f"in/{pattern}.zarr", pattern=pattern) for pattern in ("GRBG", "BGGR")}
    made["plain.zarr"] = put("in/plain.tif", pattern="GBRG")
    assert "does not state its Bayer pattern" in batch("in", pattern=(), code=1)["stderr"]
    assert batch("in", pattern=("--default-pattern", "gbrg"))["counts"] == (1, 2, 0)
    check(made)


@pytest.mark.slow
def test_real_files_come_out_as_from_run(shared, batch):
    names = ["colorchart-14bit-rggb.dng", "jupiter-rggb.ser", "astro-grbg.fits"]
    options = {"method": "bilinear", "color": "linear", "region": "0:200,0:300"}
    batch(
        *(shared / "sensors" / name for name in names), "--color", "linear", "--region", options["region"], pattern=()
    )
    for name in names:
        mcstream.run(shared / "sensors" / name, f"{name}.zarr", **options)
        alone, among = zarr.open_array(f"{name}.zarr"), zarr.open_array(Path("out", name).with_suffix(".zarr"))
        assert alone.attrs["mcstream"] == among.attrs["mcstream"]
        np.testing.assert_array_equal(alone[...], among[...])


def test_masters_among_the_inputs_are_not_converted(put, batch):
    for name in ("light", "darks/1", "darks/2", "flat"):
        put(f"in/{name}.tif")
    assert batch("in", "--dark", "in/darks", "--flat", "in/flat.tif")["counts"] == (1, 0, 0)
    assert "missing.tif" in batch("in", "--dark", "missing.tif", code=1)["error"]


def test_headerless_files_need_their_size(put, batch):
    put("in/a.tif")
    np.zeros((8, 16), np.uint16).tofile("in/b.raw")
    assert "give --width" in batch("in")["stderr"]
    assert batch("in", "--width", 16, "--height", 8, "--bits", 16, "--overwrite")["counts"] == (2, 0, 0)


def test_an_image_in_several_files_is_converted_once(batch, check):
    frames = np.random.default_rng(0).integers(0, 255, (2, 16, 16), np.uint8)
    planes = "".join(
        f'<TiffData FirstT="{t}" IFD="0" PlaneCount="1"><UUID FileName="t{t}.ome.tif">urn:uuid:{t}</UUID></TiffData>'
        for t in range(2)
    )
    sizes = 'SizeX="16" SizeY="16" SizeZ="1" SizeC="1" SizeT="2" DimensionOrder="XYZCT" Type="uint8"'
    schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    image = f'<Image ID="Image:0"><Pixels ID="Pixels:0" {sizes}>{planes}</Pixels></Image>'
    os.mkdir("in")
    for t, frame in enumerate(frames):
        xml = f'<?xml version="1.0"?><OME xmlns="{schema}" UUID="urn:uuid:{t}">{image}</OME>'
        tifffile.imwrite(f"in/t{t}.ome.tif", frame, description=xml, metadata=None)
    assert batch("in")["counts"] == (1, 0, 0)
    check({"t0.zarr": mcstream.demosaic(frames, "RGGB", method="bilinear")})
    assert batch("in")["counts"] == (0, 1, 0)


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar", "xztar"])
def test_archives(kind, tree, batch, check):
    archive = shutil.make_archive("night", kind, "in")
    assert batch(archive, "--dry-run")["pixels"] == 8 * 24 * 36
    assert not os.path.exists("out")
    assert batch(archive)["counts"] == (4, 0, 0)
    check(tree)
    assert zarr.open_array("out/a.zarr").attrs["mcstream"]["source"]["name"] == f"{archive}/a.tif"
    assert batch(archive)["counts"] == (0, 4, 0)
    os.remove("out/mcstream-report.jsonl")
    assert batch(archive)["counts"] == (0, 4, 0)


def test_several_archives_each_get_a_folder_and_a_zipped_store_is_one_input(put, batch, check):
    rgb, stored = put("in/a.tif"), put("b.zarr")
    names = [shutil.make_archive(*words) for words in (("one", "zip", "in"), ("two", "gztar", "in"))]
    names += [shutil.make_archive(name, "zip", "b.zarr") for name in ("three.zarr", "four")]
    batch(*names)
    check({"one/a.zarr": rgb, "two/a.zarr": rgb, "three.zarr": stored, "four.zarr": stored})


@pytest.mark.parametrize("kind", ["zip", "tar"])
def test_no_member_is_written_outside_the_folder(kind, put, batch, check, tmp_path):
    rgb = put("a.tif")
    names = ["ok.tif", f"{tmp_path}/absolute.tif", "../up.tif", "x/../../up2.tif", "..\\up3.tif", "s.zarr/../../up4"]
    if kind == "zip":
        with zipfile.ZipFile("in.zip", "w") as archive:
            for name in names:
                archive.writestr(zipfile.ZipInfo(name), Path("a.tif").read_bytes())
    else:
        with tarfile.open("in.tar", "w") as archive:
            link = tarfile.TarInfo("link.tif")
            link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path / "a.tif")
            archive.addfile(link)
            for name in names:
                member = tarfile.TarInfo(name)
                member.size = os.path.getsize("a.tif")
                with open("a.tif", "rb") as file:
                    archive.addfile(member, file)
    summary = batch(f"in.{kind}", code=1)
    assert summary["counts"] == (2, 0, 4)
    assert summary["stderr"].count("leads out of its folder") == 4
    check({"ok.zarr": rgb, f"{tmp_path.as_posix()[1:]}/absolute.zarr": rgb})
    assert sorted(os.listdir()) == ["a.tif", f"in.{kind}", "out"]


@pytest.mark.parametrize("cut", [0, 100, 700], ids=["between members", "in a header", "in a member"])
def test_a_truncated_tar_gives_its_whole_members_and_an_error(cut, put, batch, check):
    made = {"a.zarr": put("a.tif")}
    put("b.tif")
    with tarfile.open("in.tar", "w", format=tarfile.GNU_FORMAT) as archive:
        archive.add("a.tif")
        end = archive.offset
        archive.add("b.tif")
    os.truncate("in.tar", end + cut)
    assert "in.tar is truncated" in batch("in.tar", code=1)["stderr"]
    check(made)


def test_a_hard_link_in_a_tar_is_a_member_like_any_other(put, batch, check):
    rgb = put("in/a.tif")
    os.link("in/a.tif", "in/b.tif")
    batch(shutil.make_archive("night", "gztar", "in"))
    check({"a.zarr": rgb, "b.zarr": rgb})


def test_a_damaged_member_is_named_as_the_user_knows_it(put, batch):
    put("in/good.tif")
    Path("in/bad.tif").write_bytes(b"II*\0 and no more")
    archive = shutil.make_archive("night", "zip", "in")
    Path("junk.zip").write_text("junk")
    summary = batch(archive, "junk.zip", code=1)
    assert summary["counts"] == (1, 0, 2)
    assert "night.zip/bad.tif" in summary["stderr"]
    assert "unpacked" not in summary["stderr"]


@pytest.fixture
def bucket(monkeypatch):
    import s3fs
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://{}:{}".format(*server.get_host_and_port()))
    s3fs.S3FileSystem.clear_instance_cache()
    (fs := s3fs.S3FileSystem(use_listings_cache=False)).mkdir("archive")
    yield fs
    s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


@pytest.mark.slow
def test_from_s3_and_to_s3(bucket, put, batch, check):
    made = {"a b.zarr": put("in/a b.tif"), "sub/c.zarr": put("in/sub/c.zarr")}
    Path("in/notes.txt").write_text("clear night")
    bucket.put("in", "archive/raw", recursive=True)
    bucket.put(shutil.make_archive("night", "zip", "in"), "archive/raw.zip")
    assert batch("s3://archive/raw/")["counts"] == (2, 0, 0)
    check(made)
    assert batch("s3://archive/raw/*.tif", "s3://archive/raw/sub/c.zarr")["counts"] == (0, 2, 0)
    for counts in ((2, 0, 0), (0, 2, 0)):
        assert batch("s3://archive/raw.zip", "--out-dir", "s3://archive/rgb")["counts"] == counts
    bucket.get("archive/rgb", "copy", recursive=True)
    check(made, "copy")
    assert len(Path("copy/mcstream-report.jsonl").read_text().splitlines()) == 2
    assert "s3://archive/nothing" in batch("s3://archive/nothing", code=1)["stderr"]

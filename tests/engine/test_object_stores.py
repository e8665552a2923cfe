"""moto's S3 server, on loopback, behind a door that fails some requests."""

import itertools
import logging
import threading
import uuid

import psutil
import pytest
import s3fs
from job_tools import FLAGS, QUICK, Command, contents, expected, opens, parts_done, pixels, stop_half_way
from moto.server import create_backend_app
from numpy.testing import assert_array_equal
from werkzeug.serving import make_server

import mcstream

SECRET = "dummy-secret-that-must-not-show"
FEW = {**QUICK, "chunks": 96}


class Door:
    """`fails(method, path)` gives the status and code with which a request is turned away, if it is."""

    def __init__(self):
        self.s3, self.fails, self.failed = create_backend_app("s3"), None, 0
        self._one_at_a_time = threading.Lock()  # moto is not safe for threads

    def __call__(self, request, respond):
        with self._one_at_a_time:
            if not (failure := self.fails and self.fails(request["REQUEST_METHOD"], request["PATH_INFO"])):
                return list(self.s3(request, respond))
            self.failed += 1
        request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        respond(f"{failure[0]} {failure[1]}", [("Content-Type", "application/xml")])
        return [f"<Error><Code>{failure[1]}</Code><Message>{failure[1]}</Message></Error>".encode()]


@pytest.fixture(scope="module")
def server():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, Door(), threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield server
    server.shutdown()


@pytest.fixture
def door(server):
    yield server.app
    server.app.fails, server.app.failed = None, 0


@pytest.fixture
def access(server):
    """With the client's own retries off, so that those under test are ours."""
    once = {"retries": {"total_max_attempts": 1}}
    endpoint = f"http://127.0.0.1:{server.port}"
    return {"storage_options": {"endpoint_url": endpoint, "key": "dummy", "secret": SECRET, "config_kwargs": once}}


@pytest.fixture
def fs(access):
    return s3fs.S3FileSystem(**access["storage_options"], use_listings_cache=False)


@pytest.fixture
def bucket(fs, input):
    """It holds in.zarr."""
    fs.mkdir(name := f"b-{uuid.uuid4().hex}")
    fs.put(str(input), f"{name}/in.zarr", recursive=True)
    return f"s3://{name}"


@pytest.mark.parametrize("name", ["out.zarr", "out.ome.zarr"])
def test_in_and_out_while_requests_fail(caplog, tmp_path, input, fs, door, bucket, access, name):
    failures = itertools.cycle([None] * 5 + [(503, "SlowDown")] + [None] * 6 + [(500, "InternalError")])
    door.fails = lambda method, path: next(failures)
    with caplog.at_level(logging.DEBUG, "mcstream"):
        report = mcstream.run(f"{bucket}/in.zarr", f"{bucket}/{name}", **access, **FEW)
    door.fails = None
    assert door.failed > 5
    fs.get(f"{bucket}/{name}", str(tmp_path / name), recursive=True)
    mcstream.run(input, tmp_path / "clean" / name, **FEW)
    remote, local = (
        {k: v for k, v in contents(p / name).items() if k != "zarr.json"} for p in (tmp_path, tmp_path / "clean")
    )
    assert remote == local
    everything = [caplog.text, report, report.as_dict(), contents(tmp_path / name, bookkeeping=True)]
    assert SECRET not in "".join(map(str, everything))


def test_a_lasting_failure_keeps_the_work(mosaic, door, bucket, access):
    input, output = f"{bucket}/in.zarr", f"{bucket}/out.zarr"
    door.fails = lambda method, path: method == "PUT" and path.endswith("c/2/2/0") and (403, "AccessDenied")
    with pytest.raises(mcstream.OutputError, match=f"cannot write {output}/c/2/2/0.*--resume") as failure:
        mcstream.run(input, output, **access, **FEW)
    door.fails = None
    assert SECRET not in str(failure.value) and not opens(output, **access)
    report = mcstream.run(input, output, resume=True, **access, **FEW)
    assert report.parts_done < report.parts
    assert_array_equal(pixels(output, **access), expected(mosaic))


def test_overwrite_and_its_guards(mosaic, input, fs, bucket, access):
    output = f"{bucket}/out.zarr"
    fs.pipe({f"{bucket}/notes.zarr/a.txt": b"mine", f"{output}.backup/a.txt": b"mine"})
    stop_half_way(input, output, dtype="float32", zarr_format=2, **access, **FEW)
    before = fs.find(bucket)
    for name, saying in (("in.zarr", "which this job reads"), ("notes.zarr", "no Zarr store")):
        with pytest.raises(mcstream.Error, match=saying):
            mcstream.run(f"{bucket}/in.zarr", f"{bucket}/{name}", overwrite=True, **access)
    with pytest.raises(mcstream.OutputError, match="--overwrite"):
        mcstream.run(input, output, **access)
    assert fs.find(bucket) == before
    mcstream.run(input, output, overwrite=True, **access, **FEW)
    assert_array_equal(pixels(output, **access), expected(mosaic))
    assert not fs.exists(f"{output}/0") and fs.exists(f"{output}.backup/a.txt")


def test_a_bucket_that_does_not_exist(input, access):
    with pytest.raises(mcstream.OutputError, match="s3://no-such-bucket/out"):
        mcstream.run(input, "s3://no-such-bucket/out.zarr", **access, **FEW)


def test_the_commands_after_a_sigkill(cli, monkeypatch, tmp_path, mosaic, fs, door, bucket, access):
    monkeypatch.setenv("AWS_ENDPOINT_URL", access["storage_options"]["endpoint_url"])
    s3fs.S3FileSystem.clear_instance_cache()
    input, output = f"{bucket}/in.zarr", f"{bucket}/out.zarr"
    door.fails = lambda method, path: (
        method == "PUT" and path.endswith("c/1/1/0") and psutil.Process(command.pid).kill()
    )
    command = Command(tmp_path, "run", input, output, *FLAGS, "--chunks", 96)
    assert command.wait()
    door.fails = None
    assert parts_done(output) and not opens(output, **access)
    assert cli("plan", input, output, "--parts", 1, *FLAGS, "--resume").exit_code == 0
    assert [cli(*words).exit_code for words in (("part", output, 0), ("finish", output))] == [0, 0]
    fs.rm(f"{output}/c/0/0/0")
    assert "missing: c/0/0/0" in cli("verify", output).stdout
    assert cli("run", input, output, *FLAGS, "--resume").exit_code == cli("verify", output).exit_code == 0
    assert_array_equal(pixels(output, **access), expected(mosaic))
    s3fs.S3FileSystem.clear_instance_cache()


def test_another_file_system(mosaic, input):
    output = f"memory://{uuid.uuid4().hex}/out.zarr"
    stop_half_way(input, output, **FEW)
    mcstream.run(input, output, resume=True, **FEW)
    assert_array_equal(pixels(output), expected(mosaic))

"""Real schedulers and workers, all on loopback."""

import json
import logging
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import tifffile
from distributed import Client, LocalCluster, get_task_stream
from distributed.security import Security
from job_tools import FLAGS, PATTERN, QUICK, Command, contents, expected, noise, parts_done, pixels, stored, wait_for
from numpy.testing import assert_array_equal

import mcstream
from mcstream.engine import joining, plan

pytestmark = pytest.mark.slow

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}


def in_this_process(workers=1, **options):
    options = {"protocol": "tcp://", "threads_per_worker": 2, "silence_logs": logging.CRITICAL, **LOOPBACK, **options}
    return LocalCluster(n_workers=workers, processes=False, **options)


@contextmanager
def dask_command(folder, *words):
    loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    command = [sys.executable, "-m", "dask", *map(str, words), *loopback]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def dask_worker(folder, *words):
    return dask_command(folder, "worker", *words, "--nthreads", 1, "--no-nanny", "--local-directory", folder)


@pytest.fixture(scope="module")
def scheduler_file(tmp_path_factory):
    """Of `dask scheduler` with two of `dask worker`, which run in a folder of their own."""
    folder = tmp_path_factory.mktemp("cluster")
    joined = ("--scheduler-file", file := folder / "scheduler.json")
    with (
        dask_command(folder, "scheduler", "--port", 0, *joined),
        dask_worker(folder, *joined),
        dask_worker(folder, *joined),
    ):
        with Client(scheduler_file=str(file), set_as_default=False, timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
        yield file


@pytest.mark.parametrize(("name", "by"), [("out.zarr", "file"), ("out.ome.zarr", "address")])
def test_a_joined_cluster_stores_the_same_bytes(cli, monkeypatch, tmp_path, input, scheduler_file, name, by):
    monkeypatch.chdir(tmp_path)
    scheduler = scheduler_file if by == "file" else json.loads(scheduler_file.read_text())["address"]
    result = cli("run", "in.zarr", name, *FLAGS, "--scheduler", scheduler, "--json")
    assert json.loads(result.stdout)["plan"]["scheduler"] == "cluster"
    cli("run", "in.zarr", f"threads/{name}", *FLAGS)
    assert contents(name) == contents(f"threads/{name}")
    assert cli("verify", name, "--scheduler", scheduler).exit_code == 0


def test_a_single_file_from_a_cluster(tmp_path, mosaic, input, scheduler_file):
    mcstream.run(input, tmp_path / "out.tif", scheduler=scheduler_file, **QUICK)
    assert_array_equal(tifffile.imread(tmp_path / "out.tif"), expected(mosaic))


def test_an_active_client_is_used_and_carries_no_pixels(mosaic, input, output, scheduler_file):
    with Client(scheduler_file=str(scheduler_file)) as client:
        with get_task_stream(client) as stream:
            mcstream.run(input, output, **QUICK)
        assert len(stream.data) > 2 and max(task["nbytes"] for task in stream.data) < 500
        assert mcstream.run(mosaic, output, pattern=PATTERN, overwrite=True, **QUICK).plan["scheduler"] == "threads"
        assert client.status == "running"
    assert_array_equal(pixels(output), expected(mosaic))


def test_a_workers_error_comes_back_as_it_is(damaged, output, scheduler_file):
    with pytest.raises(mcstream.InputError, match=r"damaged\.zarr.*--resume"):
        mcstream.run(damaged[0], output, scheduler=scheduler_file, **QUICK)


def test_a_worker_is_killed_mid_run(tmp_path, scheduler_file, output):
    mosaic = noise(600, 600)
    input = stored(tmp_path / "in.zarr", mosaic, (300, 300))
    with (
        dask_worker(tmp_path, "--scheduler-file", scheduler_file) as doomed,
        Client(scheduler_file=str(scheduler_file)) as client,
    ):
        client.wait_for_workers(3, timeout=120)

        def die_at_the_third_chunk(pid):
            chunks = []

            def audit(event, arguments):
                if event == "os.rename" and str(output) in str(arguments[1]):
                    chunks.append(arguments[1])
                    if len(chunks) == 3:
                        psutil.Process().kill()

            if os.getpid() == pid:
                sys.addaudithook(audit)

        client.run(die_at_the_third_chunk, doomed.pid)
        mcstream.run(input, output, method="bilinear", chunks=32)
        assert doomed.wait(10)
    assert_array_equal(pixels(output), expected(mosaic))


def test_a_path_that_workers_cannot_see(cli, monkeypatch, tmp_path, input, output):
    caller, exists = threading.current_thread(), os.path.exists
    with in_this_process() as cluster:
        hidden = str(input)
        monkeypatch.setattr(
            os.path, "exists", lambda p: exists(p) and (p != hidden or threading.current_thread() is caller)
        )
        result = cli("run", input, output, *FLAGS, "--scheduler", cluster.scheduler_address)
    assert result.exit_code == 1 and f"cannot see {input}" in result.stderr and not output.exists()


def test_a_worker_without_mcstream_or_with_another_version(cli, tmp_path, input, output):
    def install(version):
        sys.modules["mcstream"] = version and type("Module", (), {"__version__": version})

    with in_this_process(0) as cluster, dask_worker(tmp_path, cluster.scheduler_address), Client(cluster) as client:
        client.wait_for_workers(1, timeout=120)
        for version, saying in ((None, "cannot import mcstream"), ("0.0.1", "has mcstream 0.0.1")):
            client.run(install, version)
            result = cli("run", input, output, *FLAGS, "--scheduler", cluster.scheduler_address)
            assert result.exit_code == 1 and saying in result.stderr and not output.exists()


def test_an_unreachable_scheduler(cli, monkeypatch, input, output):
    monkeypatch.setattr(joining, "CONNECT_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        result = cli("run", input, output, "--scheduler", address)
    assert result.exit_code == 1 and f"cannot reach a Dask scheduler at {address}" in result.stderr


def test_a_cluster_with_no_workers(cli, monkeypatch, input, output):
    monkeypatch.setattr(joining, "WORKER_SECONDS", 0.3)
    with in_this_process(0) as cluster:
        result = cli("run", input, output, "--scheduler", cluster.scheduler_address)
    assert result.exit_code == 1 and "has no workers: start some" in result.stderr and not output.exists()


def test_queued_workers_are_awaited(caplog, monkeypatch, mosaic, input, output):
    monkeypatch.setattr(joining, "WORKER_SECONDS", 0.01)
    with in_this_process(0) as cluster, Client(cluster):
        cluster.adapt(minimum=0, maximum=1, interval="300ms", wait_count=100)
        mcstream.run(input, output, **QUICK)
    assert "waiting for its queued ones" in caplog.text
    assert_array_equal(pixels(output), expected(mosaic))


def test_a_scheduler_that_goes_away(input, output):
    with in_this_process() as cluster, pytest.raises(mcstream.JobError, match=r"scheduler is gone.*--resume"):
        address = cluster.scheduler_address
        mcstream.run(input, output, scheduler=address, progress=lambda done, _: done and cluster.close(), **QUICK)


def test_tls_comes_from_dasks_configuration(tmp_path, mosaic, input, output):
    security = Security.temporary()
    (certificate := tmp_path / "cert.pem").write_text(security.tls_client_cert)
    (key := tmp_path / "key.pem").write_text(security.tls_client_key)
    tls = {"ca-file": certificate, "client.cert": certificate, "client.key": key}
    with in_this_process(protocol="tls://", security=security) as cluster:
        with pytest.raises(mcstream.JobError, match="TLS"):
            mcstream.run(input, output, scheduler=cluster.scheduler_address, **QUICK)
        with dask.config.set({f"distributed.comm.tls.{name}": str(path) for name, path in tls.items()}):
            mcstream.run(input, output, scheduler=cluster.scheduler_address, **QUICK)
    assert_array_equal(pixels(output), expected(mosaic))


def test_processes_listen_on_loopback_and_end_with_the_job(caplog, mosaic, input, output):
    me, hosts, workers = psutil.Process(), set(), set()
    others = set(me.children(recursive=True))

    def look(done, total):
        workers.update(p for p in set(me.children()) - others if "resource_tracker" not in " ".join(p.cmdline()))
        hosts.update(c.laddr.ip for p in (me, *workers) for c in p.net_connections() if c.status == "LISTEN")

    with caplog.at_level(logging.INFO, "mcstream"):
        mcstream.run(input, output, scheduler="processes", progress=look, **QUICK)
    assert hosts == {"127.0.0.1"} and len(workers) == 2 and not any(p.is_running() for p in workers)
    assert "dashboard: http://127.0.0.1:" in caplog.text
    assert_array_equal(pixels(output), expected(mosaic))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_sigterm_stops_the_worker_processes_too(tmp_path, output):
    np.save(input := tmp_path / "in.npy", noise(3000, 3000, dtype="uint8"))
    command = Command(tmp_path, "run", input, output, *FLAGS, "--pattern", PATTERN, "--scheduler", "processes")
    wait_for(lambda: parts_done(output) or command.has_ended)
    assert not command.has_ended, command.stderr
    workers = psutil.Process(command.pid).children()
    os.kill(command.pid, signal.SIGTERM)
    assert command.wait() == 143 and "--resume" in command.stderr and "Traceback" not in command.stderr
    assert len(workers) >= 2 and not psutil.wait_procs(workers, 20)[1]


def test_an_adaptive_cluster_grows_to_its_maximum(tmp_path, output):
    def slowly(block):
        time.sleep(0.2)
        return block

    mosaic = noise(1024, 256)
    input, sizes = da.from_array(mosaic, 32).rechunk((32, -1)).map_blocks(slowly, dtype=mosaic.dtype), []
    with in_this_process(0, threads_per_worker=1) as cluster, pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "WINDOW_PIXELS", 32 * 256)  # so that a small job has many parts, as a long one does
        cluster.adapt(minimum=1, maximum=4, interval="200ms", target_duration="2s", wait_count=100)
        options = {"pattern": PATTERN, "method": "bilinear", "chunks": 32, "scheduler": cluster}
        mcstream.run(input, output, progress=lambda *_: sizes.append(len(cluster.workers)), **options)
    assert (sizes[0], max(sizes)) == (1, 4)
    assert_array_equal(pixels(output), expected(mosaic))

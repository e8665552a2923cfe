"""Demosaic one mosaic on Dask workers that run as Slurm jobs."""

import argparse
import subprocess
import sys
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Client

import mcstream


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", nargs="?", help="default: a generated mosaic")
    parser.add_argument("output", nargs="?", default="rgb.ome.zarr")
    parser.add_argument("--pattern", help="default: the input's own")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--cores", type=int, default=4, help="of each job")
    parser.add_argument("--memory", default="4GiB", help="of each job")
    parser.add_argument("--walltime", default="01:00:00")
    parser.add_argument("--queue", help="the partition")
    parser.add_argument("--interface", help="the network between the nodes, such as ib0")
    given = parser.parse_args()
    if given.input is None:
        given.input = "example/mosaic.zarr"
        if not Path(given.input).exists():
            subprocess.run([sys.executable, Path(__file__).parent / "../example_data.py", "example"], check=True)

    options = {"pattern": given.pattern, "resume": True}
    print(mcstream.run(given.input, given.output, dry_run=True, **options))  # a mistake shows before the queue's wait
    cluster = SLURMCluster(
        n_workers=given.jobs,
        cores=given.cores,
        processes=1,  # the kernels release the GIL, so the threads of one process fill a job's cores
        memory=given.memory,
        walltime=given.walltime,
        queue=given.queue,
        interface=given.interface,
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        client.wait_for_workers(1)  # the others join as they leave the queue
        print(mcstream.run(given.input, given.output, scheduler=client, **options))


if __name__ == "__main__":
    try:
        main()
    except mcstream.Error as error:
        sys.exit(f"error: {error}")

"""Whole jobs: against Dask with OpenCV, against their own bare steps, and the start-up."""

import shutil
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numcodecs
import numpy as np
import zarr
from measure import MCSTREAM, Usage, best_times, markdown, measure
from zarr_jobs import CHUNK, PATTERN, mib, mosaic, run, scratch, settle, warm_up

import mcstream

RECIPE = (sys.executable, Path(__file__).with_name("dask_opencv.py"))
PEERS = {"Dask and OpenCV, defaults": (), "Dask and OpenCV, our codec": ("lz4",)}
TARGETS = {"gbtf": 2.5, "mc": 2}


def against_the_recipe(folder: Path, side: int, rounds: int) -> str:
    input, output = mosaic(folder / "in.zarr", side, side), folder / "out.zarr"
    commands = {name: (*RECIPE, input, output, *words) for name, words in PEERS.items()}
    commands |= {method: (*MCSTREAM, "run", input, output, "-q", "--method", method) for method in TARGETS}
    usages: dict[str, list[Usage]] = {name: [] for name in commands}
    sizes = {}
    for _ in range(rounds):
        for name, command in commands.items():
            settle()
            usages[name].append(measure(*command))
            sizes[name] = sum(file.stat().st_size for file in output.rglob("*"))
            shutil.rmtree(output)
    shutil.rmtree(input)
    best = {name: min(each, key=lambda usage: usage.seconds) for name, each in usages.items()}
    rows = [
        (
            f"mcstream `{name}`" if name in TARGETS else name,
            f"{usage.seconds:.1f}",
            *(f"{best[peer].seconds / usage.seconds:.2f}" for peer in PEERS),
            f"at least {TARGETS[name]} times the defaults" if name in TARGETS else "",
            mib(usage.peak),
            mib(sizes[name]),
        )
        for name, usage in best.items()
    ]
    title = f"{side**2 / 1e6:.0f} MP, Zarr to Zarr, whole process"
    return markdown((title, "Seconds", "Speed / defaults", "Speed / our codec", "Target", "Peak RSS", "Output"), rows)


def against_bare_steps(folder: Path, side: int) -> str:
    """Each step alone, on as many threads as the job: files and Blosc with no Zarr library, blocks with no halo."""
    input, output = mosaic(folder / "in.zarr", side, side), folder / "out.zarr"
    jobs = {method: run(input, output, "--method", method) for method in TARGETS}
    plan, codec = jobs["mc"].plan, numcodecs.Blosc("lz4", 5, numcodecs.Blosc.BITSHUFFLE)
    numcodecs.blosc.use_threads = False
    block = np.asarray(zarr.open_array(input, mode="r")[: plan["chunks"][0], : plan["chunks"][1]])
    numbers = range(side**2 // block.size)

    def seconds(step: Callable, items: object) -> float:
        settle()
        start = time.perf_counter()
        with ThreadPoolExecutor(plan["workers"]) as pool:
            for _ in pool.map(lambda item: step(item) is None, items):
                pass
        return time.perf_counter() - start

    def kernel(method: str, _: object) -> np.ndarray:
        return mcstream.demosaic(block, PATTERN, method=method, workers=1)

    def write(rgb: np.ndarray, number: int) -> None:
        (output / str(number)).write_bytes(codec.encode(rgb))

    reading, rows = seconds(lambda file: codec.decode(file.read_bytes()), input.glob("c/*/*")), []
    for method, job in jobs.items():
        output.mkdir()
        rgb = kernel(method, None)
        steps = reading, seconds(partial(kernel, method), numbers), seconds(partial(write, rgb), numbers)
        shutil.rmtree(output)
        times = (f"{time:.1f}" for time in (*steps, job.working))
        rows.append((f"`{method}`", *times, f"{job.working / sum(steps):.2f}", "at most 1.25"))
    shutil.rmtree(input)
    title = f"{side} x {side}: seconds, start-up aside"
    return markdown((title, "Reading", "Kernel", "Writing", "Job", "Job / sum", "Target"), rows)


def start_up(folder: Path, rounds: int) -> str:
    small, imports = mosaic(folder / "small.zarr", 480, 640), "import numba, dask.array, zarr"
    commands = {
        f"`{imports}`": (sys.executable, "-c", imports),
        "`import numba, dask, zarr`": (sys.executable, "-c", imports.replace(".array", "")),
        "`mcstream --help`": (*MCSTREAM, "--help"),
        "`mcstream run`, 640 x 480": (*MCSTREAM, "run", small, folder / "small-out.zarr", "-q", "--overwrite"),
    }
    best = best_times({name: partial(measure, *command) for name, command in commands.items()}, rounds)
    bases = list(best.values())[:2]
    rows = [
        (name, f"{time:.2f}", *(f"{time / base:.2f}" for base in bases), "at most 1.5" * ("run" in name))
        for name, time in best.items()
    ]
    return markdown(("Start-up, warm cache", "Seconds", "/ first row", "/ second row", "Target"), rows)


def main() -> None:
    with scratch(__doc__) as (folder, quick):
        warm_up(folder, *TARGETS)
        print(against_the_recipe(folder, *((2 * CHUNK, 1) if quick else (7 * CHUNK, 2))), "\n", flush=True)
        print(against_bare_steps(folder, 4096 if quick else 32768), "\n", flush=True)
        print(start_up(folder, 1 if quick else 5))


if __name__ == "__main__":
    main()

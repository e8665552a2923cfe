"""What the single-file outputs and the corrections cost, beside a plain run to Zarr."""

from pathlib import Path

import numpy as np
from measure import markdown
from zarr_jobs import Run, mib, mosaic, run, scratch

LIMIT = 2**30
FORMATS = (
    ".zarr",
    ".tif",
    ".tif --compression zstd",
    ".tif --imagej",
    ".tif --pyramid",
    ".ome.tif",
    ".fits",
    ".npy",
    ".png",
)


def gigapixel(folder: Path, side: int) -> str:
    input, rows = mosaic(folder / "slide.zarr", side, side), []
    for ending in (".zarr", ".ome.tif"):
        job = run(input, output := folder / f"out{ending}", "--max-memory", LIMIT)
        output.unlink(missing_ok=True)
        rows.append([f"`{ending}`", f"{job.rate:.0f}", mib(job.peak), f"{job.peak / LIMIT:.2f}"])
    return markdown([f"{side} x {side}, `--max-memory 1GiB`", "MP/s", "Peak", "Of the limit"], rows)


def formats(folder: Path, side: int, rounds: int) -> str:
    input = mosaic(folder / "frame.zarr", side, side)
    runs: dict[str, list[Run]] = {name: [] for name in FORMATS}
    for _ in range(rounds):  # the formats take turns, so that a noisy minute slows them all
        for name in FORMATS:
            ending, *flags = name.split()
            runs[name].append(run(input, output := folder / f"out{ending}", *flags))
            output.unlink(missing_ok=True)
    best = {name: min(jobs, key=lambda job: job.working) for name, jobs in runs.items()}
    rows = [
        [f"`{name}`", f"{job.rate:.0f}", f"{job.working / best['.zarr'].working:.2f}", mib(job.peak)]
        for name, job in best.items()
    ]
    return markdown([f"{side} x {side}", "MP/s", "Time, against `.zarr`", "Peak"], rows)


def corrections(folder: Path, shape: tuple[int, int, int], rounds: int) -> str:
    input, (dark, flat) = mosaic(folder / "sequence.zarr", *shape), masters(folder, *shape[1:])
    three = ["--dark", dark, "--flat", flat, "--white-balance", "auto"]
    choices = {
        "None": [],
        "Dark, flat and automatic white balance": three,
        "Those and `--fix-defects`": [*three, "--fix-defects"],
        "Those three and `--color srgb`": [*three, "--color", "srgb", "--white-level", 4095],
    }
    runs: dict[str, list[Run]] = {name: [] for name in choices}
    for _ in range(rounds):
        for name, flags in choices.items():
            runs[name].append(run(input, folder / "out.zarr", *flags))
    seconds = {name: min(job.seconds for job in jobs) for name, jobs in runs.items()}
    rows = [[name, f"{seconds[name]:.2f}", f"{seconds[name] / seconds['None'] - 1:+.0%}"] for name in choices]
    return markdown([f"Corrections, on {' x '.join(map(str, shape))}", "Seconds", "Added"], rows)


def masters(folder: Path, height: int, width: int) -> tuple[Path, Path]:
    rng = np.random.default_rng(0)
    y, x = np.meshgrid(np.linspace(-1, 1, height), np.linspace(-1, 1, width), indexing="ij")
    np.save(dark := folder / "dark.npy", rng.normal(20, 2, y.shape).astype(np.float32))
    np.save(flat := folder / "flat.npy", rng.normal(1 - 0.2 * (y**2 + x**2), 0.005).astype(np.float32))
    return dark, flat


def warm_up(folder: Path) -> None:
    """Fill the cache of compiled kernels."""
    small, (dark, flat) = mosaic(folder / "small.zarr", 600, 600), masters(folder, 600, 600)
    run(small, folder / "small.ome.tif", "--dark", dark, "--flat", flat, "--fix-defects", "--color", "srgb")


def main() -> None:
    with scratch(__doc__) as (folder, quick):
        warm_up(folder)
        print(gigapixel(folder, 2048 if quick else 32768), end="\n\n")
        print(formats(folder, 1024 if quick else 8192, 1 if quick else 2), end="\n\n")
        print(corrections(folder, (2, 1080, 1920) if quick else (100, 1080, 1920), 1 if quick else 2))


if __name__ == "__main__":
    main()

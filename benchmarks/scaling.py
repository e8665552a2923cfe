"""Memory and time against the size of a job: a gigapixel, its pyramid, a long sequence and a terapixel's plan."""

import shutil
from pathlib import Path

import zarr
from measure import markdown
from zarr_jobs import CHUNK, LZ4, PATTERN, Run, mib, mosaic, run, scratch, warm_up

LIMIT = ("--max-memory", "1GiB")


def jobs(folder: Path, shape: tuple[int, ...], *endings: str, rounds: int = 1, dtype: str = "uint16") -> list[Run]:
    """Return the fastest run for each ending."""
    input = mosaic(folder / "in.zarr", *shape, dtype=dtype)
    runs = [[run(input, folder / f"out{ending}", *LIMIT) for ending in endings] for _ in range(rounds)]
    shutil.rmtree(input)
    return [min(each, key=lambda run: run.working) for each in zip(*runs, strict=True)]


def main() -> None:
    with scratch(__doc__) as (folder, quick):
        side, frames, rounds = (6144, 100, 1) if quick else (32768, 5_000, 1)
        tenth = round(side / 10**0.5)
        warm_up(folder, "mc")
        (small,) = jobs(folder, (tenth, tenth), ".zarr", rounds=rounds)
        large, pyramid = jobs(folder, (side, side), ".zarr", ".ome.zarr")
        (short,) = jobs(folder, (frames // 10, 480, 640), ".zarr", rounds=rounds)
        (long,) = jobs(folder, (frames, 480, 640), ".zarr")
        tera = folder / "tera.zarr"
        zarr.create_array(tera, shape=(10**6, 10**6), dtype="uint16", chunks=(CHUNK, CHUNK), compressors=LZ4)
        plan = run(tera, folder / "out.ome.zarr", "--pattern", PATTERN, "--dry-run")
    runs = {
        f"{tenth} x {tenth}": small,
        f"{side} x {side}": large,
        f"{side} x {side}, to `.ome.zarr`": pyramid,
        f"{frames // 10:,} frames of 640 x 480": short,
        f"{frames:,} frames of 640 x 480": long,
    }
    rows = [(name, f"{run.rate:.0f}", mib(run.peak), mib(run.projected)) for name, run in runs.items()]
    print(markdown(("uint16, Zarr to Zarr, `mc`, `--max-memory 1GiB`", "MP/s", "Peak RSS", "Projected"), rows), "\n")
    figures = [
        ("Highest peak / the limit", f"{max(run.peak for run in runs.values()) / 2**30:.2f}"),
        ("Highest peak / its projection", f"{max(run.peak / run.projected for run in runs.values()):.2f}"),
        ("Ten times the pixels: peak", f"{large.peak / small.peak:.2f}"),
        ("Ten times the pixels: time per pixel", f"{small.rate / large.rate:.2f}"),
        ("Ten times the frames: peak", f"{long.peak / short.peak:.2f}"),
        ("Ten times the frames: time per pixel", f"{short.rate / long.rate:.2f}"),
        ("Time with the pyramid / without", f"{pyramid.working / large.working:.2f}"),
        ("`--dry-run` on a terapixel", f"{plan.seconds:.1f} s, {plan.peak / 1e6:.0f} MB"),
    ]
    print(markdown(("Figure", "Measured"), figures))


if __name__ == "__main__":
    main()

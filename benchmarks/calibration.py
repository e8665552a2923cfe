"""Masters and calibrated lights against ccdproc and Siril: how well they agree, and the time and memory they take."""

import argparse
import importlib.util
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from measure import MCSTREAM, Usage, markdown, measure

import mcstream

DIFFERENT = 10  # frames; the rest of a stack are links to them, which spares the disk
ROUNDS = 3  # in turns, since whichever first fills a RAM disk pays for the fresh pages
CCDPROC = """
import glob, sys, warnings
import ccdproc, numpy as np
from astropy.stats import mad_std
warnings.simplefilter("ignore")
ccdproc.combine(
    sorted(glob.glob(sys.argv[1] + "/*.fits")), sys.argv[2], mem_limit=2**30, dtype=np.float32, overwrite_output=True,
    sigma_clip=True, sigma_clip_func=np.ma.median, sigma_clip_dev_func=mad_std,
)
"""


def expose(folder: Path, count: int, shape: tuple[int, int], light: float = 0) -> Path:
    """Return a folder of frames with a bias, noise, cosmic rays, and this much light behind vignetting."""
    folder.mkdir()
    y, x = (np.linspace(-1, 1, size, dtype=np.float32) for size in shape)
    signal = 500 + light * (1 - 0.2 * (y[:, None] ** 2 + x**2))
    header = fits.Header({"BAYERPAT": "RGGB", "ROWORDER": "TOP-DOWN", "EXPTIME": 60, "BUNIT": "adu"})
    rng = np.random.default_rng([count, int(light)])
    for number in range(count):
        path = folder / f"frame_{number + 1:05d}.fits"
        if number >= DIFFERENT:
            path.hardlink_to(folder / f"frame_{number % DIFFERENT + 1:05d}.fits")
            continue
        frame = (signal + 20 * rng.standard_normal(shape, np.float32)).astype(np.uint16)
        frame.flat[rng.integers(frame.size, size=frame.size // 10**4)] += 5000
        fits.writeto(path, frame, header)
    return folder


class Siril:
    """Runs Siril's scripts with no way to the network, and with settings of their own."""

    def __init__(self, home: Path) -> None:
        self.home = home
        self.command = ["unshare", "-rn", "env", f"HOME={home}", f"XDG_CONFIG_HOME={home}", "siril-cli"]
        asked = shutil.which("unshare") and subprocess.run([*self.command, "-v"], capture_output=True, text=True)
        self.version = asked.stdout.split()[-1] if asked and not asked.returncode else None
        self.calibrate = "preprocess" if (self.version or "").startswith("1.0") else "calibrate"

    def run(self, folder: Path, *lines: str) -> Usage:
        script = self.home / "script.ssf"
        script.write_text("\n".join(["requires 1.0.0", "setext fits", "set32bits", *lines, ""]))
        usage = measure(*self.command, "-d", folder, "-s", script)
        if "Script execution failed" in usage.stdout:
            raise RuntimeError(usage.stdout)
        return usage


def agreement(folder: Path, siril: Siril) -> str:
    """Return the largest differences from Siril, in counts, where its method is the same."""
    shape, rows = (200, 300), []
    darks, lights = expose(folder / "few_darks", 9, shape), expose(folder / "few_lights", 2, shape, 3000)
    for ours, theirs in (("mean", "rej n"), ("median", "med"), ("sigma-clip", "rej a 3 3")):
        siril.run(darks, f"stack frame_ {theirs} -nonorm -out=../siril_{ours}.fits")
        mcstream.master(f"{darks}/*.fits", folder / f"{ours}.fits", combine=ours)
        difference = abs(fits.getdata(folder / f"{ours}.fits") - 65535 * fits.getdata(folder / f"siril_{ours}.fits"))
        rows.append((f"master, {ours}", f"{np.median(difference):.4f}", f"{difference.max():.4f}"))
    flats = expose(folder / "few_flats", 3, shape, 30000)
    mcstream.master(flats, folder / "few_flat.fits", kind="flat", bias=folder / "median.fits", dtype="float32")
    fits.writeto(folder / "siril_flat.fits", fits.getdata(folder / "few_flat.fits") / 2)
    siril.run(lights, f"{siril.calibrate} frame_ -dark=../siril_median.fits -flat=../siril_flat.fits")
    masters = {"dark": folder / "siril_median.fits", "flat": folder / "few_flat.fits"}
    ours = mcstream.calibrate(mcstream.open(lights / "frame_00001.fits"), **masters).compute()
    theirs = fits.getdata(lights / "pp_frame_00001.fits")
    difference = abs(ours - theirs * np.median(ours / theirs))  # Siril scales a flat by the mean of its middle
    rows.append(
        ("light of 2,600 counts, but for one factor", f"{np.median(difference):.4f}", f"{difference.max():.4f}")
    )
    return markdown((f"Against Siril {siril.version}", "Median difference, counts", "Largest"), rows)


def masters(folder: Path, frames: int, shapes: dict[tuple[int, int], bool]) -> str:
    """Return the cost of a sigma-clipped master in 1 GiB, for each shape of frame, and ccdproc's where it is wanted."""
    rows = []
    for shape, with_peer in shapes.items():
        darks = expose(folder / "darks", frames, shape)
        ours = measure(*MCSTREAM, "master", darks, folder / "ours.fits", "--max-memory=1GiB", "--overwrite", "-q")
        peer = ["", "", "", ""]
        if with_peer and importlib.util.find_spec("ccdproc"):
            theirs = measure(sys.executable, "-c", CCDPROC, darks, folder / "theirs.fits")
            difference = abs(fits.getdata(folder / "ours.fits") - fits.getdata(folder / "theirs.fits")).max()
            peer = [*cost(theirs), f"{theirs.seconds / ours.seconds:.1f}", f"{difference:.4f}"]
        elif with_peer:
            print("ccdproc is not installed, so it is skipped", file=sys.stderr)
        rows.append((f"{frames} of {shape[0]} x {shape[1]}", *cost(ours), *peer))
        shutil.rmtree(darks)
    header = "Master", "Seconds", "Peak MiB", "ccdproc, seconds", "Peak MiB", "Speed ratio", "Largest difference"
    return markdown(header, rows)


def lights(folder: Path, frames: int, shape: tuple[int, int], siril: Siril) -> str:
    """Return the cost of taking lights through a dark, a flat and demosaicking to FITS files of floats."""
    night = expose(folder / "lights", frames, shape, 3000)
    mcstream.master(expose(folder / "dark", 3, shape), folder / "dark.fits")
    mcstream.master(
        expose(folder / "flat", 3, shape, 30000), folder / "flat.fits", kind="flat", bias=folder / "dark.fits"
    )
    flags = f"--dark={folder}/dark.fits", f"--flat={folder}/flat.fits", "--dtype=float32", "--overwrite", "-q"
    measure(*MCSTREAM, "run", night / "frame_00001.fits", folder / "warm.fits", *flags)
    for name, full_scale in (("dark", 65535), ("flat", 2)):
        fits.writeto(folder / f"unit_{name}.fits", fits.getdata(folder / f"{name}.fits") / full_scale)
    script = f"{siril.calibrate} frame_ -dark=../unit_dark.fits -flat=../unit_flat.fits -cfa -debayer"
    our_runs, their_runs = [], []
    for _ in range(ROUNDS):
        our_runs.append(measure(*MCSTREAM, "run", f"{night}/*.fits", folder / "out" / "%05d.fits", *flags))
        shutil.rmtree(folder / "out")
        if siril.version:
            their_runs.append(siril.run(night, script))
            for made in night.glob("pp_*"):
                made.unlink()
    ours = min(our_runs, key=lambda usage: usage.seconds)
    rows = [("mcstream, mc", *cost(ours), "")]
    if their_runs:
        theirs = min(their_runs, key=lambda usage: usage.seconds)
        rows.append((f"Siril {siril.version}, RCD", *cost(theirs), f"{theirs.seconds / ours.seconds:.2f}"))
    return markdown((f"{frames} lights of {shape[0]} x {shape[1]}", "Seconds", "Peak MiB", "Speed ratio"), rows)


def cost(usage: Usage) -> tuple[str, str]:
    return f"{usage.seconds:.1f}", f"{usage.peak / 2**20:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, which only show that all runs")
    parser.add_argument(
        "--whole", action="store_true", help="24 MP for the peers too; it takes long, and 15 GB of disk"
    )
    parser.add_argument("--only", nargs="+", choices=("agreement", "masters", "lights"))
    parser.add_argument("--folder", type=Path, help="where the frames go")
    arguments = parser.parse_args()
    only, large = arguments.only or ("agreement", "masters", "lights"), (4000, 6000)
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        folder = Path(name).resolve()
        if not (siril := Siril(folder)).version:
            print(
                "siril-cli is not installed, or cannot be cut off from the network, so it is skipped", file=sys.stderr
            )
        elif "agreement" in only:
            print(agreement(folder, siril), "\n", flush=True)
        if "masters" in only:
            shapes = {large: True} if arguments.whole else {(100, 6000): True, large: False}
            print(masters(folder, *((12, {(200, 300): True}) if arguments.quick else (200, shapes))), "\n", flush=True)
        if "lights" in only:
            size = (3, (200, 300)) if arguments.quick else (50, large if arguments.whole else (2000, 3000))
            print(lights(folder, *size, siril), flush=True)


if __name__ == "__main__":
    main()

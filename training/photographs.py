"""Freely licensed pictures, taken from Debian's packages without installing them."""

import subprocess
from pathlib import Path

import numpy as np
from PIL import Image

from mcstream.quality.scenes import Picture

# Package: the patterns of the files that it gives.
TRAINING = {
    "lomiri-wallpapers-16.04": ["*_by_*.jpg"],
    "lomiri-wallpapers-20.04": ["Kleiber*.jpg", "Infinite*.jpg"],
    "mate-backgrounds": ["nature/*.jpg", "Elephants_3840x2160.jpg"],
    "plasma-workspace-wallpapers": ["images/2560x1600.jpg", "SafeLanding/*/images/5120x2880.jpg"],
    "ukui-wallpapers": ["string.jpg", "rhythm.jpg", "firstgeneration.jpg"],
    "palapeli-data": ["collection/*.jpg"],
    "tuxpaint-data": ["templates/cliff.jpg", "templates/rocks.jpg"],
    "libjxl-testdata": ["flower/flower.png"],
}
VALIDATION = {
    "python3-skimage": ["astronaut.png", "chelsea.png", "coffee.png", "motorcycle_left.png"],
    "libjxl-testdata": ["500px/*_srgb8.png"],
}

# Reducing a photograph removes its camera's own demosaicking and its JPEG blocks. The box
# filter leaves the aliasing that a sensor with a sharp lens has.
REDUCTIONS = (
    (2.0, Image.Resampling.LANCZOS),
    (2.6, Image.Resampling.BICUBIC),
    (3.0, Image.Resampling.BOX),
    (4.0, Image.Resampling.LANCZOS),
    (5.0, Image.Resampling.BOX),
    (7.0, Image.Resampling.LANCZOS),
)


def training_pictures(folder: Path) -> list[Picture]:
    """Return every training picture at every reduction."""
    pictures = []
    for image in _open(TRAINING, folder):
        for factor, method in REDUCTIONS:
            width, height = int(image.width / factor), int(image.height / factor)
            box = (0, 0, width * factor, height * factor)
            pictures.append(np.asarray(image.resize((width, height), method, box), np.float32))
    return pictures


def validation_pictures(folder: Path) -> list[Picture]:
    """Return the pictures that training never sees, which are small enough as they are."""
    return [np.asarray(image, np.float32) for image in _open(VALIDATION, folder)]


def _open(packages: dict[str, list[str]], folder: Path) -> list[Image.Image]:
    return [
        Image.open(path).convert("RGB")
        for package, patterns in packages.items()
        for pattern in patterns
        for path in sorted(_unpack(package, folder).rglob(pattern))
        if not path.is_symlink()
    ]


def _unpack(package: str, folder: Path) -> Path:
    files = folder / package
    if not files.exists():
        folder.mkdir(parents=True, exist_ok=True)
        subprocess.run(["apt-get", "download", package], cwd=folder, check=True)
        (archive,) = folder.glob(f"{package}_*.deb")
        unfinished = folder / "unfinished"
        subprocess.run(["dpkg-deb", "--extract", archive, unfinished], check=True)
        unfinished.rename(files)
        archive.unlink()
    return files

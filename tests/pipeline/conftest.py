import numpy as np
import pytest
from astropy.io import fits


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def save(tmp_path, in_a_folder):
    """Writes a FITS frame with these cards, in which `_` stands for `-`, and returns its name."""

    def write(name, values, **cards):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        header = fits.Header({key.replace("_", "-"): value for key, value in cards.items()})
        fits.writeto(tmp_path / name, np.asarray(values), header, overwrite=True)
        return name

    return write

"""The pattern in use, checked against the pixels. They show where green is, but cannot tell red from blue."""

import logging
import re
from collections.abc import Sequence

import numpy as np

from mcstream.errors import UsageError
from mcstream.model import cards
from mcstream.model.filters import GREY, shown_filter
from mcstream.model.pattern import BAYER, NONA, QUAD_BAYER, X_TRANS, Pattern, either, spelled, square
from mcstream.model.pattern_fit import best_shifts
from mcstream.model.samples import sample_origins, sample_windows
from mcstream.model.source import Pixels, Source
from mcstream.model.views import planes

log = logging.getLogger(__name__)

_COMMON = (X_TRANS, QUAD_BAYER, NONA)  # the filters other than Bayer that are looked for unasked
_WINDOW = 64
_PATCH = 16  # side of the patches over which the difference of two sites is averaged
_CLEAR = 2.0  # how many times the other diagonal's difference counts as evidence
_SIGMAS = 6.0  # and by how many standard errors it must exceed what noise would give
_MISMATCH = 0.01  # by which the two greens of a real sensor may differ


def need_pattern(source: Source, flag: str = "--pattern") -> str:
    """Return the source's pattern. Warn if the pixels contradict it, and ask for `flag` if there is none."""
    windows = _windows(source.pixels)
    likely = _likely(windows, source.pixels.shape, source.black_level, source.pattern)
    if source.pattern is None:
        choices = f"It is usually one of {', '.join(BAYER)}, if this is a mosaic at all"
        kind = "Bayer"
        if likely:
            choices = f"The pixels suggest {either(likely)}"
            kind = likely[0].kind
        raise UsageError(
            f"{source.name} does not state its {kind} pattern: give {flag}. {choices}; "
            f"`mcstream preview --patterns` shows them side by side"
        )
    pattern = Pattern(source.pattern)
    if not likely and pattern.is_bayer and (doubt := _doubt(source, windows)):
        log.warning("%s: the pattern is %s (from %s), but %s", source.name, pattern, source.pattern_origin, doubt)
    elif likely and pattern not in likely:
        log.warning(
            "%s: the pixels contradict the pattern %s (from %s): %s. "
            "`mcstream preview --patterns` shows which is right",
            *(source.name, spelled(pattern), source.pattern_origin, _contradiction(pattern, likely)),
        )
    elif pattern.shape == (2, 2) and not pattern.is_bayer and not likely:
        log.warning(  # LibRaw describes the colours of every Bayer sensor as RGBG
            "%s: the pattern %s (from %s) is not Bayer, and hardly any sensor has it. Is one of %s meant?",
            *(source.name, pattern, source.pattern_origin, ", ".join(BAYER)),
        )
    return source.pattern


def likely_patterns(source: Source) -> tuple[Pattern, ...]:
    """Return the patterns, usually two, whose greens lie where the pixels put them, or none if that is not clear."""
    return _likely(_windows(source.pixels), source.pixels.shape, source.black_level, source.pattern)


def patterns_to_compare(source: Source) -> tuple[Pattern, ...]:
    """Return the patterns among which a look at the pictures has to decide."""
    stated = Pattern(source.pattern or BAYER[0])
    likely = likely_patterns(source)
    if likely and not likely[0].is_bayer:
        return likely if source.pattern is None or stated in likely else (*likely, stated)
    if stated.is_bayer:
        return BAYER
    return (*BAYER, stated) if likely else stated.shifts()


def are_mosaics(pixels: Pixels, axis: int) -> bool:
    """Return whether each entry of `axis` shows a colour filter, as the planes of a colour picture never do."""
    return all(_likely(_windows(plane), plane.shape) for plane in planes(pixels, axis))


def is_smooth(pixels: Pixels) -> bool:
    """Return whether next neighbours are clearly more alike than second ones, and no filter is the cause."""
    windows = _windows(pixels)
    values = np.nan_to_num(windows.astype(np.float32), posinf=0, neginf=0)
    near, far = (np.abs(values[..., step : step + values.shape[-1] - 2] - values[..., :-2]).sum() for step in (1, 2))
    return bool(near < 0.85 * far) and not _larger_cell(windows, pixels.shape, None, _COMMON)


def _windows(pixels: Pixels) -> np.ndarray:
    return np.stack(list(sample_windows(pixels, _WINDOW)))


def _doubt(source: Source, windows: np.ndarray) -> str | None:
    """Return why the pixels are no Bayer mosaic at all, if they clearly show that."""
    binning = cards.values(source.header).get("XBINNING", "")
    found = shown_filter(windows, is_binned=re.match("[2-9]", binning) is not None)
    if found == GREY and not str(source.pattern_origin).startswith("--"):  # a header outlives binning; a flag is meant
        return "the pixels show no colour filter. If the frame is binned or grey, the result's colours mean nothing"
    if found not in (None, GREY):
        example = X_TRANS if "X-Trans" in found else QUAD_BAYER
        return (
            f"the pixels repeat as under {found} filter, so the colours will be wrong. Give its top-left cell, such as "
            f"--pattern {spelled(example)}; with that, `mcstream preview --patterns` shows every shift"
        )
    return None


def _contradiction(stated: Pattern, likely: tuple[Pattern, ...]) -> str:
    """Return what the pixels show in place of the stated pattern, and what to give."""
    choices = either(likely)
    if stated.is_bayer and likely[0].is_bayer:
        return f"green lies on the other diagonal, as in {choices}"
    kind = likely[0].kind
    if stated.kind == kind:
        return f"the filter is shifted. Give --pattern {choices}"
    return f"they repeat as under {'an' if kind == 'X-Trans' else 'a'} {kind} filter. Give --pattern {choices}"


def _likely(
    windows: np.ndarray, shape: tuple[int, ...], black: tuple[float, ...] | None = None, stated: str | None = None
) -> tuple[Pattern, ...]:
    """Return the patterns that the sample windows of a mosaic of this shape clearly show."""
    is_other = stated is not None and stated not in BAYER
    if is_other and (shifts := _larger_cell(windows, shape, black, [Pattern(stated)])):
        return shifts
    return _larger_cell(windows, shape, black, _COMMON) or _bayer_diagonal(windows, black)


def _larger_cell(
    windows: np.ndarray, shape: tuple[int, ...], black: tuple[float, ...] | None, filters: Sequence[Pattern]
) -> tuple[Pattern, ...]:
    """Return the shifts that fit, of the first of these filters that has any."""
    corners = [origin[-2:] for origin in sample_origins(shape, _WINDOW)]
    for each in filters:
        if shifts := best_shifts(each, windows, corners, black):
            return shifts
    return ()


def _bayer_diagonal(windows: np.ndarray, black_level: tuple[float, ...] | None) -> tuple[Pattern, ...]:
    """Return the patterns whose greens agree over a patch, as red and blue do not wherever the scene has colour."""
    height, width = (size // 2 * 2 for size in windows.shape[1:])
    if min(height, width) < _PATCH:
        return ()
    with np.errstate(all="ignore"):
        values = windows[:, :height, :width].astype(np.float64)
        black = square(black_level or (0, 0, 0, 0))[:2, :2].ravel()
        sites = [values[:, i // 2 :: 2, i % 2 :: 2] - black[i] for i in range(4)]
        usable = np.isfinite(values).reshape(len(values), height // 2, 2, width // 2, 2).all(axis=(2, 4))
        if not usable.all():
            sites = [np.where(usable, site, 0) for site in sites]
        falling, rising = _disagreement(sites, 0, 3), _disagreement(sites, 1, 2)
    if falling[0] > _CLEAR * rising[0] and falling[0] > falling[1]:
        return Pattern("RGGB"), Pattern("BGGR")
    if rising[0] > _CLEAR * falling[0] and rising[0] > rising[1]:
        return Pattern("GRBG"), Pattern("GBRG")
    return ()


def _disagreement(sites: list[np.ndarray], first: int, second: int) -> tuple[float, float]:
    """Return the mean difference of two sites over patches, and the most that noise alone would explain."""
    _, height, width = sites[0].shape
    rows, columns = _tapers(2 * height), _tapers(2 * width)
    one, other = (rows[:, i // 2 :: 2] @ sites[i] @ columns[:, i % 2 :: 2].T for i in (first, second))
    differences = np.abs(one - other)
    # White noise in the difference of the sites shows between neighbouring cells, and shrinks by the taper's norm.
    # Its square is averaged, so that hot pixels and stars count as the noise that they are here.
    steps = np.diff(sites[first] - sites[second], axis=-1)
    noise = np.sqrt(np.mean(steps**2) / np.pi) * np.sum(rows[0, ::2] ** 2)
    return differences.mean(), noise * (1.5 + _SIGMAS / np.sqrt(differences.size)) + _MISMATCH * np.abs(one).mean()


def _tapers(length: int) -> np.ndarray:
    """Return a Hann window per row, half overlapping. Its even and odd taps each sum to 1 and share a centre."""
    taps = np.sin(np.pi * (np.arange(_PATCH) + 0.5) / _PATCH) ** 2 * 4 / _PATCH
    starts = range(0, length - _PATCH + 1, _PATCH // 2)
    tapers = np.zeros((len(starts), length))
    for taper, start in zip(tapers, starts, strict=True):
        taper[start : start + _PATCH] = taps
    return tapers

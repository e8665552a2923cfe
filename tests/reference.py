"""The methods in plain NumPy and float64, on whole images, as docs/method.md states them."""

import numpy as np

MARGIN = 64  # even, and wider than any reach here, so that np.roll wraps only what is cut off again


def at(plane, dy, dx):
    return np.roll(plane, (-dy, -dx), axis=(-2, -1))


def padded(mosaic, pattern):
    """The mirrored mosaic, and where it is red, green and blue."""
    plane = np.pad(mosaic.astype(float), MARGIN, mode="reflect")
    y, x = np.indices(plane.shape)
    colours = np.array(list(pattern))[y % 2 * 2 + x % 2]
    return plane, *(colours == colour for colour in "RGB")


def cut(*planes):
    return np.stack(planes, axis=-1)[MARGIN:-MARGIN, MARGIN:-MARGIN]


def bilinear(mosaic, pattern):
    plane, *masks = padded(mosaic, pattern)
    window = [(dy, dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1)]
    means = (sum(at(plane * mask, *k) for k in window) / sum(at(mask * 1, *k) for k in window) for mask in masks)
    return cut(*(np.where(mask, plane, mean) for mask, mean in zip(masks, means, strict=True)))


def first_green(plane, is_green, taps, tone="display"):
    """Stage 1: green, and the 5x5 mean gradients along rows and down columns."""
    detail, least, power = (13 / 16, 1e-3, 3) if tone == "sensor" else (1, 1e-4, 2)
    rays, roughness, line_filter = [], [], (-detail, 2, 2 * detail - 4, 2, -detail)
    for dy, dx in (0, 1), (1, 0):
        line = sum(tap / 4 * at(plane, k * dy, k * dx) for k, tap in enumerate(line_filter, -2))
        line = np.where(is_green, -line, line)
        gradient = abs(at(line, dy, dx) - at(line, -dy, -dx))
        roughness.append(sum(at(gradient, y, x) for y in range(-2, 3) for x in range(-2, 3)) / 25)
        rays += [(s * dy, s * dx, line, at(roughness[-1], 2 * s * dy, 2 * s * dx)) for s in (1, -1)]
    total = weights = 0
    whole = sum(ray[-1] for ray in rays) + 1e-30
    for dy, dx, line, rough in rays:
        weight = 1 / (rough / whole + least) ** power
        total = total + weight * sum(tap * at(line, k * dy, k * dx) for k, tap in enumerate(taps))
        weights = weights + weight
    return np.where(is_green, plane, plane + total / weights), *roughness


def axial_mean(plane):
    return (at(plane, 0, 1) + at(plane, 0, -1) + at(plane, 1, 0) + at(plane, -1, 0)) / 4


def gbtf(mosaic, pattern, tone="display"):
    plane, is_red, is_green, is_blue = padded(mosaic, pattern)
    green = first_green(plane, is_green, [0.2] * 5, tone)[0]

    def colour(own):
        d = plane - green
        signs = [(y, x) for y in (1, -1) for x in (1, -1)]
        filtered = sum(10 * at(d, y, x) - at(d, 3 * y, x) - at(d, y, 3 * x) for y, x in signs) / 32
        d = np.where(own, d, filtered)
        return green + np.where(is_green, axial_mean(d), d)

    return cut(colour(is_red), green, colour(is_blue))


def grad(plane, h):
    return np.array([at(plane, 0, 1) - plane, at(plane, 1, 0) - plane]) / h


def div(field, h):
    return (field[0] - at(field[0], 0, -1) + field[1] - at(field[1], -1, 0)) / h


def norm(field):
    return np.sqrt((field**2).sum(axis=0))


def energy(green, start, lam, h):
    """Equation 3 at each pixel."""
    slope = grad(green, h)
    return (green - start) ** 2 / 2 + lam * abs(div(slope / np.sqrt(norm(slope) ** 2 + 1), h))


def minimize_curvature(start, is_green, unit, lam, method):
    h, r1, r2, r3, r4 = method.h, method.r1, method.r2, method.r3, method.r4

    def lifted(green):
        return np.array([*grad(green, h) / unit, np.ones_like(green)])

    green, p = start, lifted(start)
    n = m = p / norm(p)
    l1, l2, l3, l4 = 0, 0 * p, 0, 0 * p
    for _ in range(method.iterations):
        t = div(n, h) - l3 / r3
        q = np.sign(t) * np.maximum(abs(t) - lam / r3, 0)
        step = grad(r3 * (q - div(n, h)) + l3, h) + r4 * (n - m)[:2] + l4[:2]
        n = np.array([*n[:2] - step / (r4 + 8 * r3 / h**2), m[2] - l4[2] / r4])
        t = n + (l4 + (r1 + l1) * p) / r4
        m = t / np.maximum(1, norm(t))
        t = lifted(green) + ((r1 + l1) * m - l2) / r2
        p = t * np.maximum(0, 1 - (r1 + l1) / (r2 * norm(t)))
        residual = start - green - div(unit * (r2 * (p - lifted(green)) + l2), h)
        green = np.where(is_green, green, green + residual / (1 + 4 * r2 / h**2))
        l1, l2 = l1 + r1 * (norm(p) - (p * m).sum(axis=0)), l2 + r2 * (p - lifted(green))
        l3, l4 = l3 + r3 * (q - div(n, h)), l4 + r4 * (n - m)
    return green


def interpolate(difference, green, unit, dy, dx, method):
    """Stages 3 and 4 from the four neighbours at (dy, dx) and its turns."""
    steps = (dy, dx), (-dy, -dx), (dx, -dy), (-dx, dy)

    def steepness(y, x):
        aside = at(green, x, -y) - at(green, -x, y)
        return np.sqrt((at(green, y, x) - green) ** 2 + (aside + at(aside, y, x)) ** 2 / 16 + 1e-30)

    d = np.array([steepness(*step) for step in steps])
    u = d[[1, 0, 3, 2]] / (d + d[[1, 0, 3, 2]]) / 2
    zeta, around = (np.array([at(plane, *step) for step in steps]) for plane in (difference, green))
    estimate, mean = (u * zeta).sum(axis=0), (u * around).sum(axis=0)
    mu, g, s = zeta - estimate, around - mean, method.local_slope
    v = 1 / (unit + abs(mu))
    slope = s * (mu * g - mu**2).sum(axis=0) / ((g**2 + s * mu**2).sum(axis=0) + unit**2)
    return estimate + (1 - method.delta) * (mu * v).sum(axis=0) / v.sum(axis=0) + slope.clip(-1) * (green - mean)


def mc(mosaic, pattern, method, white=255, initial=None):
    plane, is_red, is_green, is_blue = padded(mosaic, pattern)
    green, *roughness = first_green(plane, is_green, method.taps, method.tone)
    if initial is not None:
        green = np.where(is_green, plane, np.pad(initial, MARGIN, mode="reflect"))
    along, down = (np.where(is_green, axial_mean(rough), rough) for rough in roughness)
    unit = method.local_unit * (along + down) / 2 + 1e-30 if method.local_unit else white / 255
    green = minimize_curvature(
        green, is_green, unit, method.lam + method.local_lam * np.minimum(along, down) / unit, method
    )

    def colour(own):
        d = np.where(own, plane - green, interpolate(plane - green, green, unit, 1, 1, method))
        return green + np.where(is_green, interpolate(d, green, unit, 0, 1, method), d)

    return cut(colour(is_red), green, colour(is_blue))


def filtered(plane, *kernels):
    """Filter both ways with each kernel in turn, whose taps lie a cell apart."""
    for kernel in kernels:
        for dy, dx in (0, 2), (2, 0):
            taps = enumerate(kernel, -(len(kernel) // 2))
            plane = sum(tap * at(plane, k * dy, k * dx) for k, tap in taps) / sum(kernel)
    return plane


def spread(plane, sites):
    """Interpolate bilinearly from the red sites, or from the blue ones."""
    return sum(at(plane * sites, y, x) / 2 ** (abs(y) + abs(x)) for y in (-1, 0, 1) for x in (-1, 0, 1))


class SensorTone:
    """The change of variables, on a mosaic that is padded once more so that a method can pad it again."""

    def __init__(self, mosaic, pattern, black=(0, 0, 0, 0)):
        plane, is_red, is_green, is_blue = padded(mosaic, pattern)
        y, x = np.indices(plane.shape)
        blacks = np.array(black, float)[y % 2 * 2 + x % 2]
        self.masks, self.measured, counts = np.stack([is_red, is_green, is_blue], -1), plane, plane - blacks
        self.black = np.array([np.mean([b for b, own in zip(black, pattern, strict=True) if own == c]) for c in "RGB"])

        cross = 0.7 * abs(at(counts, 1, 0) + at(counts, -1, 0) - at(counts, 0, 1) - at(counts, 0, -1))
        cross -= 8 * np.min([counts, *(at(counts, y, x) for y in (-1, 1) for x in (-1, 1))], 0).clip(max=0)
        noise, light = filtered(cross, [1, 1, 1]), abs(filtered(axial_mean(counts), [1, 1, 1]))
        nearby = [(y, x) for y in (-4, 0, 4) for x in (-4, 0, 4)]
        noise, lights = np.min([at(noise, *k) for k in nearby], 0), np.array([at(light, *k) for k in nearby])
        light = lights.max(axis=0) + 2 * np.ptp(lights, axis=0)
        floor = 30 * noise * np.minimum(noise / (0.35 * light + 1e-30), 1) ** 4
        self.root = spread(filtered(np.sqrt(floor), [1, 1, 1]), is_red)
        value = self.compressed(counts)

        def blur(plane):
            return filtered(plane, [1, 2, 1], [2, 0, 4, 0, 5, 0, 4, 0, 2])

        slope = abs(at(value, 0, 2) - at(value, 0, -2)) + abs(at(value, 2, 0) - at(value, -2, 0))
        green_slope, green_value = (spread(blur(axial_mean(each)), is_red) for each in (slope, value))
        t = np.clip((blur(slope) - green_slope) / (blur(slope) + green_slope + 1e-30), -2 / 3, 1 / 4)
        t = t**3 / (t**2 + 0.03**2)
        k = (1 + t) / (1 - t)
        o = blur(value) - k * green_value
        self.k = np.stack([spread(k, is_red), np.ones_like(k), spread(k, is_blue)], -1)
        self.o = np.stack([spread(o, is_red), np.zeros_like(o), spread(o, is_blue)], -1)
        self.mosaic = np.where(is_green, value, (value - o) / k)
        self.trust = green_value**2 / (green_value**2 + self.root**2 / 4 + 1e-30)

    def compressed(self, counts):
        return np.sign(counts) * (np.sqrt(abs(counts) + self.root**2) - self.root)

    def counts(self, rgb):
        value = rgb * self.k + self.o
        counts = value * (abs(value) + 2 * self.root[..., None]) + self.black
        return np.where(self.masks, self.measured[..., None], counts)[MARGIN:-MARGIN, MARGIN:-MARGIN]


def toned_mc(mosaic, pattern, method, white=255, initial=None):
    if method.tone == "display":
        return mc(mosaic, pattern, method, white, initial)
    tone = SensorTone(mosaic, pattern)
    if initial is not None:
        initial = tone.compressed(np.pad(initial, MARGIN, mode="reflect"))
    return tone.counts(mc(tone.mosaic, pattern, method, white**0.5, initial))

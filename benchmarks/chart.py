"""The chart of quality against speed."""

from pathlib import Path

from matplotlib.figure import Figure

# Where labels go whose points lie close together, in points.
CROWDED = {"OpenCV edge-aware": (-24, 10), "bilinear": (0, -10)}


def draw(path: Path, speeds: dict[str, float], cpsnr: dict[str, float], ours: set[str], pictures: str) -> None:
    figure = Figure(figsize=(8, 4.8), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="Speed on one thread (LibRaw AHD = 1)")
    axes.set_ylabel(f"Mean CPSNR on {pictures} (dB)", parse_math=False)
    for label, names, colour in ("mcstream", ours, "#c2410c"), ("peers", speeds.keys() - ours, "#475569"):
        axes.scatter([speeds[name] for name in names], [cpsnr[name] for name in names], color=colour, label=label)
        for name in names:
            x, y = CROWDED.get(name, (0, 9))
            offset = {"xytext": (x, y), "textcoords": "offset points", "ha": "center", "va": "center"}
            axes.annotate(name, (speeds[name], cpsnr[name]), color=colour, fontsize=9, **offset)
    axes.margins(0.08)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.25)
    axes.legend(loc="upper right")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)

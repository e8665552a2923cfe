"""The table of options, in groups. A command takes some groups, and a reader or a writer sees only its own."""

from mcstream.options import values
from mcstream.options.option import Defaulted, Group, Option, switch

_BAYER = ("RGGB", "GRBG", "GBRG", "BGGR")


def _headerless(least: int, help: str) -> Option[int]:
    return Option(values.whole(least), "N", help, kind=int, record="source")


def _master(record: str, help: str) -> Option[object]:
    return Option(values.path_or_array, "FILE", help, record=record, is_path=True)


class StorageOptions(Group):
    """How URLs are reached."""

    storage_options = Option(values.mapping, "", "Passed to fsspec, for inputs and outputs at URLs.", has_flag=False)


class SensorOptions(Group):
    """What the caller says of the samples, wherever they come from."""

    black_level = Option(
        values.black_levels,
        "N[,N,N,N]",
        "The count that means no light: one number, or one for each site of a cell. Default: the file's, else 0.",
        record="black_level",
    )
    white_level = Option(
        values.positive,
        "N",
        "The count at which the sensor clips. Default: the file's, else the type's largest.",
        kind=float,
        record="white_level",
    )
    bits = Option(
        values.whole(1),
        "N",
        "Bits in a sample, such as 12. It sets the white level, and frames with no header need it.",
        kind=int,
        record="source",
    )
    region = Option(
        values.region, values.REGION_FORM, "Take only these rows and columns, counted from 0.", record="region"
    )


class FileOptions(StorageOptions):
    """How to find the mosaic in a file."""

    pattern = Option(
        values.text,
        "NAME",
        "RGGB, GRBG, GBRG or BGGR, or a pixel format such as SRGGB10P. For X-Trans or quad Bayer, spell out the rows, "
        "as in RRGG/RRGG/GGBB/GGBB. Default: the file's own.",
        record="pattern",
        suggestions=_BAYER,
    )
    dataset = Option(
        values.dataset,
        "NAME",
        "The array, TIFF series, stage position or ROS topic. Only `run` and `batch` take `all`, for every one.",
        record="source",
    )
    axes = Option(values.axis_names, "NAMES", "Names of the input's axes, such as TZYX.", record="source")
    frames = Option(
        values.frames, "START:STOP", "Take only these frames, counted from 0. STOP is not included.", record="source"
    )
    width = _headerless(2, "Samples in a row.")
    height = _headerless(2, "Rows in a frame.")
    packing = Option(
        values.word,
        "mipi|pfnc|gige|tiff",
        "How samples of 10, 12 or 14 bits share bytes. Default: they do not.",
        record="source",
    )
    stride = _headerless(1, "Bytes from one row to the next.")
    offset = _headerless(0, "Bytes before the first frame.")
    frame_header = _headerless(0, "Bytes before each frame.")
    frame_trailer = _headerless(0, "Bytes after each frame.")
    byte_order = Option(
        values.byte_order, "little|big", "The byte order of 16-bit samples. Default: little.", record="source"
    )

    @property
    def headerless(self) -> bool:
        """Return whether the caller describes frames that have no header."""
        return self.width is not None or self.height is not None


class ParameterOptions(Group):
    """The parameters of a method. The method checks their ranges, since it also takes them as arguments."""

    tone = Option(
        values.one_of("sensor", "display"),
        "sensor|display",
        "What the samples are: a sensor's linear counts (default), or balanced and gamma-encoded.",
        record="method",
    )
    iterations = Option(
        values.unparsed,
        "N",
        "Iterations of mc's variational stage; with --tol, their upper limit. Default: 1.",
        kind=int,
        record="method",
    )
    tol = Option(
        values.unparsed,
        "X",
        "Iterate until green changes by less than this share, as measured on samples of the input.",
        kind=float,
        record="method",
    )
    lam = Option(values.unparsed, "X", "The weight of curvature in mc (lambda).", kind=float, record="method")
    delta = Option(
        values.unparsed,
        "X",
        "Share of red and blue that the refinement leaves alone, 0 to 1.",
        kind=float,
        record="method",
    )


class MethodOptions(ParameterOptions):
    """How the missing colours are estimated."""

    method = Option(
        values.unparsed,
        "NAME",
        "mc, mean curvature (default); bilinear, fastest; superpixel, one pixel for each cell; or none, to keep the "
        "mosaic. For Bayer only: mc-plus and mc-max, better and slower; gbtf, faster; mc-paper, as published.",
        record="method",
        suggestions=("mc", "mc-plus", "mc-max", "mc-paper", "gbtf", "bilinear", "superpixel", "none"),
    )


class StackOptions(Group):
    """How masters are made, whether by `master` or for one job."""

    bias = _master("bias", "Subtract this bias from flats, and from other frames that get no dark.")
    flat_dark = _master("flat_dark", "Subtract this from flats, in place of --bias.")
    master_white = Option(
        values.positive,
        "N",
        "The light's value that a dark's or bias's full scale stands for.",
        kind=float,
        record="master_white",
    )
    combine = Option(
        values.one_of("sigma-clip", "median", "mean"),
        "sigma-clip|median|mean",
        "How a stack becomes a master. Default: sigma-clip for `master`, else mean.",
        record="combine",
    )


class CorrectionOptions(StackOptions):
    """The steps before and after demosaicking."""

    dark = _master("dark", "Subtract this dark frame. A folder or stack of them is averaged.")
    flat = _master("flat", "Divide by this flat field. A folder or stack of them is averaged.")
    scale_dark = switch("Scale the dark's signal above --bias by the exposure times.", record="scale_dark")
    bad_pixels = _master("bad_pixels", "Replace the pixels in this mask, or list of y,x.")
    fix_defects = switch("Replace hot, dead and NaN pixels, and those that are hot in the dark.", record="fix_defects")
    match_greens = switch("Even out the sensor's greens, by a ratio that is measured once.", record="match_greens")
    white_balance = Option(
        values.gains,
        "camera|auto|R,G,B",
        "Balance the colours: by the file's gains, by the picture's average, or by these gains.",
        record="white_balance",
    )
    color = Defaulted(
        values.one_of("raw", "linear", "srgb"),
        "raw|linear|srgb",
        "raw keeps the sensor's counts (default), linear scales black to white, and srgb makes a picture to look at.",
        default="raw",
        record="color",
    )


class DenoisingOptions(Group):
    """Whether noise is removed, and how much."""

    denoise = switch("Remove noise, which is measured on the input. This changes measured samples.", record="denoise")
    noise = Option(
        values.noise,
        "GAIN,READ",
        "With --denoise: the counts for each electron, and the read noise in counts. Default: measured.",
        record="noise",
    )
    denoise_strength = Option(
        values.strength,
        "X",
        "With --denoise: scale the noise that is assumed. Less keeps more grain. Default: 1.",
        kind=float,
        record="denoise_strength",
    )


class PipelineOptions(MethodOptions, CorrectionOptions, DenoisingOptions):
    """All that is done to the samples."""

    dtype = Option(
        values.dtype, "TYPE", "The type of the result, such as uint16 or float32. Default: the input's.", record="dtype"
    )


class OutputOptions(Group):
    """How the result is stored."""

    chunks = Option(values.whole(2), "N", "Side of a chunk or tile, in pixels.", kind=int)
    shards = Option(values.whole(2), "N", "Side of a Zarr shard, in pixels.", kind=int)
    compression = Option(
        values.word,
        "NAME",
        "For Zarr: lz4, zstd, gzip or none. For TIFF: none, deflate, lzw or zstd.",
        suggestions=("lz4", "zstd", "gzip", "deflate", "lzw", "none"),
    )
    zarr_format = Option(values.zarr_format, "2|3", "The version of Zarr. Default: 3.", kind=int)
    imagej = switch("For .tif: write a hyperstack that ImageJ and Fiji open with File > Open.", record="layout")
    pyramid = switch("For .tif: add levels as pages, as a slide for OpenSlide and libvips.", record="layout")
    variable = Option(
        values.text, "NAME", "For .zarr: a group that xarray opens, with the array under this name.", record="layout"
    )
    overwrite = switch("Replace an existing output.")
    resume = switch("Go on with an output that a stopped run left unfinished.")


class WorkerOptions(Group):
    """How much of a machine a job may take."""

    workers = Option(values.whole(1), "N", "Threads or processes. Default: one for each core.", kind=int)
    max_memory = Option(values.size, "SIZE", "The memory limit, such as 2GiB. Default: a share of this machine's.")


class ExecutorOptions(WorkerOptions):
    """Where a job runs."""

    scheduler = Option(
        values.unparsed,
        "threads|processes|ADDRESS|FILE",
        "Where the work runs. Default: an active Dask client, else threads.",
    )


class FollowOptions(Group):
    """How a recording is converted while it grows."""

    follow = switch("Go on converting the frames that the input gains.")
    idle = Option(
        values.seconds,
        "SECONDS",
        "With --follow, end when no frame has come for this long. Default: run until Ctrl-C.",
        kind=float,
    )


class OpenOptions(SensorOptions, FileOptions):
    """The options of `open`, which are all that a reader sees."""


class WritingOptions(OutputOptions, StorageOptions):
    """All that a writer sees."""


class StreamOptions(PipelineOptions, SensorOptions, WorkerOptions):
    """The options of `stream`."""


class JobOptions(PipelineOptions, OpenOptions, WritingOptions):
    """What decides a job's output."""


class RunOptions(JobOptions, FollowOptions, ExecutorOptions):
    """The options of `run`."""


class BatchOptions(JobOptions, ExecutorOptions):
    """The options of `batch`."""

    out_dir = Defaulted(values.path, "DIR", "The folder or URL in which the tree is mirrored.")
    to = Defaulted(
        values.ending,
        "FORMAT",
        "zarr (default), ome.zarr, tif, ome.tif, fits, png or npy.",
        default="zarr",
        suggestions=("zarr", "ome.zarr", "tif", "ome.tif", "fits", "png", "npy"),
    )
    files_from = Option(values.path, "FILE", "A list of inputs, one a line; - is stdin.")
    root = Option(values.path, "DIR", "The folder that --out-dir mirrors. Default: the one that holds all inputs.")
    include = Option(
        values.globs, "GLOB", "Take only what matches, relative to the root. May be repeated.", repeats=True
    )
    exclude = Option(
        values.globs, "GLOB", "Leave out what matches, relative to the root. May be repeated.", repeats=True
    )
    report = Option(values.path, "FILE", "The report. Default: mcstream-report.jsonl in --out-dir.")
    default_pattern = Option(
        values.text, "NAME", "For the inputs that state none; the others keep their own.", suggestions=_BAYER
    )


class MasterOptions(StackOptions, OpenOptions, WritingOptions, ExecutorOptions):
    """The options of `master`."""

    kind = Option(
        values.one_of("dark", "bias", "flat"),
        "dark|bias|flat",
        "What the frames are. Default: as their headers say, else dark.",
    )
    write_bad_pixels = Option(values.path, "FILE", "List the hot pixels of darks, for --bad-pixels.", is_path=True)
    dtype = Option(values.dtype, "TYPE", "Of the master. Default: float32.", record="dtype")


class Options(MasterOptions, BatchOptions, RunOptions):
    """The parsed options of any call."""

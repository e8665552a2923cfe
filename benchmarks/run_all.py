"""Run the benchmarks one after another, and write their tables and the chart to a folder."""

import argparse
import subprocess
import sys
from pathlib import Path

BENCHMARKS = "kernels", "robustness", "jobs", "scaling", "cluster", "formats", "outputs", "archives", "calibration"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS, default=BENCHMARKS)
    parser.add_argument("--pictures", nargs="*", default=[], help="folders of 8-bit RGB pictures to score on")
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, which only show that all runs")
    arguments = parser.parse_args()

    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.only:
        command = [sys.executable, Path(__file__).with_name(f"{name}.py"), *["--quick"] * arguments.quick]
        if name == "kernels":
            command += ["--chart", arguments.out / "quality-and-speed.png", "--pictures", *arguments.pictures]
        if name == "robustness":
            command += arguments.pictures
        print(f"## {name}\n", flush=True)
        tables = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        (arguments.out / f"{name}.md").write_text(tables)
        print(tables, flush=True)


if __name__ == "__main__":
    main()

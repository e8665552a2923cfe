#!/usr/bin/env bash
# Plan a job, then submit its parts as a job array, and a job that finishes the output after them.
# Usage: submit.sh [INPUT OUTPUT.zarr PARTS [FLAGS OF mcstream plan...]]
set -euo pipefail
here=$(dirname -- "$0")

if (($# == 0)); then
    [[ -d example/mosaic.zarr ]] || python3 "$here/../example_data.py" example
    set -- example/mosaic.zarr rgb.ome.zarr 3
elif (($# < 3)); then
    echo "usage: $0 [INPUT OUTPUT.zarr PARTS [FLAGS...]]" >&2
    exit 2
fi
input=$1 output=$2 parts=$3
shift 3

# The limit leaves a margin below --mem in the two job scripts. With --resume, a second submission does what is left.
mcstream plan --parts "$parts" --max-memory 1800MiB --resume "$@" -- "$input" "$output"

array=$(sbatch --parsable --array "0-$((parts - 1))" "$here/part.sbatch" "$output")
array=${array%%;*} # a cluster's name may follow
# afterany, so that it runs even if a part fails, and lists what is missing.
finish=$(sbatch --parsable --dependency "afterany:$array" "$here/finish.sbatch" "$output")
echo "submitted the parts as job $array, and the finish as job ${finish%%;*}"

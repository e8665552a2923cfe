#!/usr/bin/env bash
#SBATCH --job-name=mcstream-finish
#SBATCH --output=mcstream-finish-%j.log
#SBATCH --cpus-per-task=4
#SBATCH --mem=2G
#SBATCH --time=1:00:00
set -euo pipefail
mcstream finish --workers "${SLURM_CPUS_PER_TASK:-1}" -- "$1"
mcstream verify --workers "${SLURM_CPUS_PER_TASK:-1}" -- "$1"

#!/usr/bin/env bash
#SBATCH --job-name=mcstream-part
#SBATCH --output=mcstream-part-%A_%a.log
#SBATCH --cpus-per-task=4
#SBATCH --mem=2G
#SBATCH --time=1:00:00
#SBATCH --requeue
exec mcstream part --workers "${SLURM_CPUS_PER_TASK:-1}" -- "$1" "$SLURM_ARRAY_TASK_ID"

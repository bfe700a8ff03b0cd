#!/bin/bash
# The coverage study as a Slurm array. From the checkout, with parddc's environment active:
#
#     sbatch analysis/coverage_study.sbatch --out runs/coverage
#     python analysis/coverage_study.py --out runs/coverage --report
#
# The arguments go to coverage_study.py. The array must count from 1 in steps of 1. After a time limit or a
# failure, submit it again: finished samples are kept.
#SBATCH --job-name=parddc-coverage
#SBATCH --array=1-10
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=2
#SBATCH --time=01:00:00
#SBATCH --requeue

exec python analysis/coverage_study.py --part "$SLURM_ARRAY_TASK_ID" --parts "$SLURM_ARRAY_TASK_MAX" "$@"

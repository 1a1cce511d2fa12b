#!/bin/bash
# A sweep as a job array, for when `msbtm submit` does not suit. Give --array a number for each task.
#   sbatch --array=0-5 slurm/array.sh sweep.toml --out runs/sweep
# Every index must be below the site's MaxArraySize, often 1001. FIRST_TASK is added to them, so for tasks 1000-1999:
#   FIRST_TASK=1000 sbatch --array=0-999 slurm/array.sh sweep.toml --out runs/sweep
# Each task counts against the site's limits on queued jobs, so later arrays may have to wait for room.
#SBATCH --job-name=msbtm
#SBATCH --array=0-5
#SBATCH --ntasks=1
##SBATCH --gpus-per-node=1
#SBATCH --cpus-per-task=2
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# Where it was sent from, or to, must not steer srun and scontrol.
unset "${!SLURM_CPU_BIND@}" SLURM_CLUSTERS
task=$((10#${FIRST_TASK:-0} + SLURM_ARRAY_TASK_ID))
srun --export=ALL --cpus-per-task="$SLURM_CPUS_PER_TASK" msbtm run "$@" --task "$task"
status=$?
if [ "$status" = 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt 20 ]; then
    # The last task's SLURM_JOB_ID stands for the whole array, so name the task.
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
fi
exit "$status"

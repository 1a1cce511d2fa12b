#!/bin/bash
# One run on several nodes. For a task on each GPU, set --ntasks-per-node to their number.
#   sbatch slurm/multi_node.sh study.toml --out runs/a
#SBATCH --job-name=msbtm
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
##SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=2
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# Where it was sent from, or to, must not steer srun and scontrol.
unset "${!SLURM_CPU_BIND@}" SLURM_CLUSTERS
# Without "B:" the signal goes to every task. They checkpoint together and exit with 75.
srun --export=ALL --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=0 msbtm run "$@"
status=$?
if [ "$status" = 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt 20 ]; then
    # A cancelled job stops with 75 too, but its script is ended before it gets here.
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"

#!/bin/bash
# One process that uses every GPU of one node. Edit the resources, then:
#   sbatch slurm/single_node.sh study.toml --out runs/a
# Before the time limit it checkpoints and ends with status 75. Send it again to continue.
#SBATCH --job-name=msbtm
#SBATCH --nodes=1
#SBATCH --ntasks=1
##SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=2
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append

# Sent from a task of another job, this would take itself for that task.
unset "${!SLURM_STEP_@}"
# With exec, the signal that Slurm sends to this script reaches msbtm.
exec msbtm run "$@"

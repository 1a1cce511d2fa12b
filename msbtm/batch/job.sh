#!/bin/bash
# Written by `msbtm submit`, which gives sbatch the resources. The arguments are the array's offset and the tasks in a job.
export MSBTM_TASK=$(((${1:-0} + SLURM_ARRAY_TASK_ID) * ${2:-1})) # This job's first task
set -- # A file that `setup` sources would take the arguments for its own.
msbtm_logs=@logs@
msbtm_max_requeues=@max_requeues@
exec >>"$msbtm_logs/$MSBTM_TASK.log" 2>&1
rm -f "$msbtm_logs/$MSBTM_TASK.exit"
trap 'echo $? >"$msbtm_logs/$MSBTM_TASK.exit"' EXIT

# USR1 warns of the time limit. TERM is a cancellation or a preemption, which Slurm follows up itself.
# At the start of a preemption's GraceTime only the step gets it. That checkpoints, and is requeued below.
step='' warned='' ended=''
trap 'warned=1; [ -z "$step" ] || kill -USR1 "$step"' USR1
trap 'ended=1' TERM

set -e
@setup@
set +e
unset SLURM_CLUSTERS # srun and scontrol must stay on the cluster that runs this job.

status=75
if [ -z "$warned$ended" ]; then
    # Some versions of srun do not inherit the CPUs of a task from sbatch.
    srun --export=ALL --kill-on-bad-exit=0 --wait=90 \
        ${SLURM_CPUS_PER_TASK:+"--cpus-per-task=$SLURM_CPUS_PER_TASK"} @command@ &
    step=$!
    # A trapped signal ends a wait early.
    while kill -0 "$step" 2>/dev/null; do wait "$step"; done
    wait "$step"
    status=$?
fi

# 138 is a warning that came before Python could listen for it.
if [ -z "$ended" ] && { [ "$status" = 75 ] || [ "$status" = 138 ]; }; then
    status=75
    if [ "${SLURM_RESTART_COUNT:-0}" -ge "$msbtm_max_requeues" ]; then
        echo "Not requeued: slurm.max_requeues is reached. Submit again to continue."
    else
        # The last task's own job number stands for the whole array.
        scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID" || echo "Not requeued. Submit again to continue."
    fi
fi
exit "$status"

#!/bin/bash
# Run a command beside a private one-node Slurm that listens on loopback only. For tests.
#   slurm/local_cluster.sh COMMAND...
# It needs root and Debian's slurm-wlm and munge. The cluster and its jobs end with the command.
set -euo pipefail
if [ $# = 0 ]; then
    echo "usage: $0 COMMAND..." >&2
    exit 2
fi
PATH=$PATH:/usr/sbin

# Where the system allows, take a network of our own. Slurm's name lookups need a second address in it.
if [ -z "${LOCAL_CLUSTER_ISOLATED:-}" ] && command -v ip >/dev/null && unshare --net true 2>/dev/null; then
    LOCAL_CLUSTER_ISOLATED=1 exec unshare --net bash "$0" "$@"
fi
if [ -n "${LOCAL_CLUSTER_ISOLATED:-}" ]; then
    ip link set lo up
    ip address add 127.0.0.2/8 dev lo
fi

home=$(mktemp -d /tmp/msbtm-slurm.XXXXXX)
port=$((10000 + $$ % 4000 * 2))
daemons=()
export SLURM_CONF=$home/slurm.conf

wait_until() {
    for _ in {1..200}; do
        if "$@"; then return; fi
        sleep 0.2
    done
    return 1
}
queue_is_empty() { [ -z "$(squeue --noheader 2>/dev/null)" ]; }
node_is_idle() { [ "$(sinfo --noheader --format=%T 2>/dev/null)" = idle ]; }

shut_down() {
    # Jobs would outlive the daemons.
    if [ -n "${ready:-}" ]; then
        scancel --partition=local || true
        wait_until queue_is_empty || true
    fi
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$home"
}
trap shut_down EXIT
trap 'exit 143' TERM

chmod 755 "$home"
mkdir "$home/controller" "$home/node"
install -m 600 <(head -c 256 /dev/urandom) "$home/key"
cat >"$SLURM_CONF" <<SETTINGS
ClusterName=msbtm
SlurmUser=root
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=local Nodes=ALL Default=YES
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU

# Loopback only
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmctldPort=$port
SlurmdPort=$((port + 1))

# No cgroups, MPI or mail, and all state in one folder
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
StateSaveLocation=$home/controller
SlurmctldPidFile=$home/controller.pid
SlurmdSpoolDir=$home/node
SlurmdPidFile=$home/node.pid

# Short waits. A requeued job is held until its credential expires.
AuthInfo=socket=$home/socket,cred_expire=5
SchedulerParameters=batch_sched_delay=0,sched_interval=1
KillWait=15
SETTINGS

munged --foreground --key-file="$home/key" --socket="$home/socket" --pid-file="$home/munge.pid" \
    --seed-file="$home/seed" >"$home/munge.log" 2>&1 &
daemons+=($!)
wait_until test -S "$home/socket"
slurmctld -D -c >"$home/controller.log" 2>&1 &
daemons+=($!)
slurmd -D -c -N localhost >"$home/node.log" 2>&1 &
daemons+=($!)
if ! wait_until node_is_idle; then
    tail "$home"/*.log >&2
    exit 1
fi
ready=1
"$@"

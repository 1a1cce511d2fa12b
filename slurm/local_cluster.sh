#!/bin/bash
# Run a command beside a private one-node Slurm that listens on loopback only. For tests.
#   slurm/local_cluster.sh COMMAND...
# It needs root and Debian's slurm-wlm and munge. The cluster and its jobs end with the command.
#   LOCAL_CLUSTER_SETTINGS    More lines for slurm.conf.
#   LOCAL_CLUSTER_ACCOUNTING  If set, enforce sacctmgr's limits, and start a second cluster for `-M other`.
#                             That needs slurmdbd, mariadb-server-core and mariadb-client-core too.
set -euo pipefail
if [ $# = 0 ]; then
    echo "usage: $0 COMMAND..." >&2
    exit 2
fi
PATH=$PATH:/usr/sbin
# Inside another cluster's job, its variables would steer the commands below.
unset "${!SLURM_@}" "${!SBATCH_@}" "${!SQUEUE_@}" "${!SCANCEL_@}"

# Where the system allows, take a network of our own. Slurm's name lookups need a second address in it.
if [ -z "${LOCAL_CLUSTER_ISOLATED:-}" ] && command -v ip >/dev/null && unshare --net true 2>/dev/null; then
    LOCAL_CLUSTER_ISOLATED=1 exec unshare --net bash "$0" "$@"
fi
if [ -n "${LOCAL_CLUSTER_ISOLATED:-}" ]; then
    ip link set lo up
    ip address add 127.0.0.2/8 dev lo
elif [ -n "${LOCAL_CLUSTER_ACCOUNTING:-}" ]; then
    echo "slurmdbd listens on every address, so accounting needs a private network: ip, and unshare --net." >&2
    exit 1
fi

home=$(mktemp -d /tmp/msbtm-slurm.XXXXXX)
port=$((10000 + $$ % 4000 * 2))
daemons=() ready=()

wait_until() {
    for _ in {1..300}; do
        if "$@"; then return; fi
        sleep 0.2
    done
    tail "$home"/*.log "$home"/*/*.log >&2
    return 1
}
queue_is_empty() { [ -z "$(squeue --noheader 2>/dev/null)" ]; }
node_is_idle() { [ "$(sinfo --noheader --format=%T 2>/dev/null)" = idle ]; }
accounting_answers() { sacctmgr list cluster >/dev/null 2>&1; }

shut_down() {
    # Jobs would outlive the daemons.
    for SLURM_CONF in "${ready[@]}"; do
        scancel --partition=local || true
        wait_until queue_is_empty || true
    done
    # Newest first, because each needs those before it to end cleanly.
    for ((each = ${#daemons[@]} - 1; each >= 0; each--)); do
        kill "${daemons[each]}" 2>/dev/null || true
        wait "${daemons[each]}" || true
    done
    rm -rf "$home"
}
trap shut_down EXIT
trap 'exit 143' TERM

start_daemon() {
    local log=$1
    shift
    "$@" >"$home/$log.log" 2>&1 &
    daemons+=($!)
}

configure() {
    local name=$1 port=$2
    mkdir -p "$home/$name/controller" "$home/$name/node"
    cat >"$home/$name/slurm.conf" <<SETTINGS
ClusterName=$name
SlurmUser=root
# Binding needs the real processors. Jobs share them, so that two cores run four.
NodeName=localhost NodeAddr=127.0.0.1 $(slurmd -C | grep -o 'CPUs=.*ThreadsPerCore=[0-9]*') RealMemory=8000
PartitionName=local Nodes=ALL Default=YES OverSubscribe=FORCE:2
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
TaskPlugin=task/affinity

# Loopback only
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmctldPort=$port
SlurmdPort=$((port + 1))

# No cgroups, MPI or mail, and all state in one folder
ProctrackType=proctrack/linuxproc
MpiDefault=none
MailProg=/bin/true
StateSaveLocation=$home/$name/controller
SlurmctldPidFile=$home/$name/controller.pid
SlurmdSpoolDir=$home/$name/node
SlurmdPidFile=$home/$name/node.pid

# Short waits. A requeued job is held until its credential expires.
AuthInfo=socket=$home/socket,cred_expire=5
SchedulerParameters=batch_sched_delay=0,sched_interval=1
KillWait=15

${LOCAL_CLUSTER_ACCOUNTING:+AccountingStorageType=accounting_storage/slurmdbd
AccountingStorageHost=127.0.0.1
AccountingStoragePass=$home/socket
AccountingStorageEnforce=limits}
${LOCAL_CLUSTER_SETTINGS:-}
SETTINGS
}

start_accounting() {
    local database=(--no-defaults --user=root --datadir="$home/database" --innodb-log-file-size=8M --skip-sync-frm)
    mariadb-install-db "${database[@]}" --skip-test-db --skip-name-resolve >"$home/install.log" 2>&1
    start_daemon database mariadbd "${database[@]}" --skip-networking --socket="$home/database.socket"
    wait_until test -S "$home/database.socket"
    install -m 600 /dev/stdin "$home/msbtm/slurmdbd.conf" <<SETTINGS
DbdHost=localhost
SlurmUser=root
AuthInfo=socket=$home/socket
PidFile=$home/accounting.pid
StorageType=accounting_storage/mysql
StorageHost=localhost
SETTINGS
    MYSQL_UNIX_PORT=$home/database.socket start_daemon accounting slurmdbd -D
    wait_until accounting_answers
}

start_cluster() {
    export SLURM_CONF=$home/$1/slurm.conf
    start_daemon "$1/controller" slurmctld -D -c
    start_daemon "$1/node" slurmd -D -c -N localhost
    wait_until node_is_idle
    ready+=("$SLURM_CONF")
}

chmod 755 "$home"
install -m 600 <(head -c 256 /dev/urandom) "$home/key"
export SLURM_CONF=$home/msbtm/slurm.conf
configure msbtm "$port"
start_daemon munge munged --foreground --key-file="$home/key" --socket="$home/socket" --pid-file="$home/munge.pid" \
    --seed-file="$home/seed"
wait_until test -S "$home/socket"
if [ -n "${LOCAL_CLUSTER_ACCOUNTING:-}" ]; then
    start_accounting
    configure other $((port + 2))
    start_cluster other
fi
start_cluster msbtm
"$@"

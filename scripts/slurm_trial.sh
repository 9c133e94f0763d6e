#!/usr/bin/env bash
# Try the Slurm launcher on a throwaway one-node cluster on loopback: a sweep, and a requeued job that resumes.
# Needs root, and Debian's slurm-wlm and munge. It touches no system configuration, and stops what it starts.
set -euo pipefail
ddiff=$(realpath "$(dirname "$0")/../.venv/bin/ddiff")
work=$(mktemp -d)
chmod 755 "$work"
cd "$work"
mkdir state spool
read -r controller_port node_port < <(python3 -c "
import socket
sockets = [socket.create_server(('127.0.0.1', 0)) for _ in range(2)]
print(*(each.getsockname()[1] for each in sockets))")

export SLURM_CONF=$work/slurm.conf OMP_NUM_THREADS=1
cat > "$SLURM_CONF" <<END
ClusterName=trial
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$controller_port
SlurmdPort=$node_port
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$work/munge.socket,cred_expire=5
SlurmUser=root
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2
PartitionName=trial Nodes=localhost Default=YES State=UP
END

daemons=()
trap 'scancel --partition=trial || true; kill "${daemons[@]}" 2>/dev/null || true' EXIT
(umask 077 && head -c 1024 /dev/urandom > munge.key)
munged --foreground --force --key-file="$work/munge.key" --socket="$work/munge.socket" \
  --pid-file="$work/munge.pid" --seed-file="$work/munge.seed" > munged.log 2>&1 &
daemons+=($!)
sleep 1
slurmctld -D > slurmctld.log 2>&1 &
daemons+=($!)
slurmd -D -N localhost > slurmd.log 2>&1 &
daemons+=($!)

await() {
  for _ in $(seq 240); do "$@" > /dev/null 2>&1 && return; sleep 1; done
  echo "Timed out on: $*. The logs are in $work" >&2
  exit 1
}
await sh -c 'sinfo --noheader | grep -q idle'

slurm=(hydra/launcher=slurm hydra.launcher.gpus_per_node=null hydra.launcher.cpus_per_task=1)
small=(model=micro eval.effort=0.001 sampler.steps=8 train.batch_size=16)

echo "== a sweep of two jobs"
"$ddiff" train -m "${slurm[@]}" hydra.launcher.tasks_per_node=1 "${small[@]}" train.steps=20 seed=0,1 out=sweep

echo "== a job of two tasks, pre-empted and requeued"
"$ddiff" train -m "${slurm[@]}" hydra.launcher.tasks_per_node=2 "${small[@]}" train.steps=600 out=requeued &
launcher=$!
await test -s requeued/job/metrics.jsonl
scancel --signal=USR2 "$(squeue --noheader --format=%i)"
wait "$launcher"
grep -h "Stopped and saved" requeued/.submitit/*/*.err
grep -h "Resuming from step" requeued/.submitit/*/*.out
echo "Both passed. The runs are in $work"

#!/bin/bash
# Run the three scripts of jobs/ and some interactive shells through a real one-node Slurm, and check their results.
#
#     apt-get install --no-install-recommends slurmctld slurmd slurm-client munge libpmix-dev iproute2
#     scripts/checks/slurm.sh        # as root, with lifmpi's python and its mpirun first on PATH; about five minutes
#
# Slurm lives in network, process and mount namespaces of its own. It can reach nothing, touches no configuration
# of the machine, and ends with this script. KEEP=1 keeps the folder of logs and results.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

if [[ ${1:-} != --inside ]]; then
    [[ $EUID == 0 ]] || fail "making namespaces needs root"
    for program in slurmctld slurmd sbatch munged ip unshare python mpirun script; do
        command -v $program > /dev/null || fail "$program is missing: see the top of $0"
    done
    work=$(mktemp -d)
    trap '[[ ${KEEP:-} ]] && echo "kept $work" || rm -rf "$work"' EXIT
    # When the first process of a process namespace ends, the kernel ends all others in it.
    unshare --net --pid --mount --uts --ipc --fork --kill-child --mount-proc bash "$0" --inside "$work" && exit
    tail -n 15 "$work"/*.log "$work"/*.out >&2
    exit 1
fi
[[ $$ == 1 ]] || fail "--inside is for this script's own use"
work=$2
cd "$work"
trap 'exit 130' INT TERM

# wait_for WHAT COMMAND...
wait_for() {
    for _ in $(seq 6000); do
        "${@:2}" &> /dev/null && return
        sleep 0.1
    done
    fail "waited in vain for $1"
}
node_is_idle() { [[ $(sinfo -h -o %t) == idle ]]; }
has_ended() { sleep 1 && [[ -z $(squeue -h -j "$1") ]]; }
is_requeued() { sleep 1 && scontrol show job "$1" | grep -z 'JobState=PENDING.*Restarts=1'; }
has_stopped() { sleep 1 && [[ $(squeue -h -j "$1" -o %T) =~ ^(PENDING)?$ ]]; }
# In one file, a warning could land in the middle of a long line of JSON.
submit() { sbatch --parsable --output="$work/%x-%j.out" --error="$work/%x-%j.log" "$@"; }
finish() {
    wait_for "job $1" has_ended "$1"
    [[ $(scontrol show job "$1" | grep -o 'JobState=[A-Z_]*' | sort -u) == JobState=COMPLETED ]] || fail "job $1"
}

start_slurm() {
    # Slurm resolves no name, not even its own, unless an interface besides the loopback has an address.
    hostname node
    ip link set lo up
    ip link add name wire0 type veth peer name wire1
    ip address add 10.77.0.1/24 dev wire0
    ip link set wire0 up
    ip link set wire1 up
    printf '127.0.0.1 localhost\n10.77.0.1 node\n' > hosts
    mount --bind hosts /etc/hosts
    mount -t tmpfs tmpfs /run
    mount -t tmpfs tmpfs /dev/shm
    mkdir state spool /run/munge
    (umask 077 && head -c 128 /dev/urandom > munge.key)
    echo CgroupPlugin=cgroup/v1 > cgroup.conf
    cat > slurm.conf << END
ClusterName=throwaway
SlurmctldHost=node
SlurmUser=root
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
MailProg=/bin/true
MinJobAge=3600
TmpFS=$work/spool
LaunchParameters=use_interactive_step
InteractiveStepOptions="--interactive --preserve-env --pty bash --norc"
SlurmdParameters=config_overrides
NodeName=node CPUs=4 RealMemory=4000
PartitionName=all Nodes=node Default=YES
END
    export SLURM_CONF=$work/slurm.conf
    munged --foreground --force --key-file="$work/munge.key" --seed-file="$work/munge.seed" &> munged.log &
    wait_for munged munge -n
    slurmctld -D &> slurmctld.log &
    slurmd -D &> slurmd.log &
    wait_for "the node" node_is_idle
}

# resume_after JOB STATUSES: the frozen ranks go on once Slurm itself has given notice of the time limit.
resume_after() {
    wait_for "Slurm's notice" grep "time is nearly up" "lifmpi-fit-$1.out"
    scancel --signal=CONT "$1.0"
    wait_for "job $1 to stop" has_stopped "$1"
    is_requeued "$1" > /dev/null || fail "job $1 was not requeued"
    grep -Eq "requeuing after status ($2)$" "lifmpi-fit-$1.out" || fail "job $1 did not stop cleanly"
    scontrol update JobId="$1" StartTime=now
    finish "$1"
}

check_fit() {
    local job flags=(field.h5 --family exponential --json)
    python -m lifmpi simulate --n 100000 --family exponential --sites lattice --set nugget=0.01 --out field.h5 --quiet
    python -m lifmpi fit "${flags[@]}" --threads 1 --quiet > unbroken.json
    job=$(submit --nodes=1 --ntasks-per-node=2 --cpus-per-task=2 --time=3 "$root/jobs/fit.sbatch" "${flags[@]}" --out fit.h5)
    wait_for "a checkpoint" test -e fit.h5.checkpoint
    scancel --signal=STOP "$job.0"
    resume_after "$job" 75
    python - "lifmpi-fit-$job.out" << 'END'
import json, os, sys
import lifmpi
unbroken = json.load(open("unbroken.json"))
(resumed,) = (json.loads(line) for line in open(sys.argv[1]) if line.startswith("{"))
usage = resumed["usage"]
assert (resumed["ranks"], resumed["threads"]) == (2, 2)
assert resumed["estimates"] == unbroken["estimates"] == lifmpi.load("fit.h5").estimates
assert usage["resumed"] > 0 and usage["resumed"] + usage["computed"] == unbroken["usage"]["computed"]
assert not os.path.exists("fit.h5.checkpoint")
print(f"fit: requeued once, took over {usage['resumed']} evaluations, and gave the bits of an unbroken fit")
END
}

check_map() {
    local job flags=(field.h5 --family exponential --grid 1000x1000 --json)
    python -m lifmpi map "${flags[@]}" --out unbroken.h5 --quiet > unbroken-map.json 2> unbroken-map.out
    job=$(submit --nodes=1 --ntasks-per-node=2 --cpus-per-task=1 --time=3 "$root/jobs/fit.sbatch" \
        map "${flags[@]}" --out map.h5 --save-fit kept.h5)
    wait_for "the end of the map's fit" test -e kept.h5
    sleep 0.3  # into the validation or the kriging
    scancel --signal=STOP "$job.0"
    resume_after "$job" "75|137"
    cmp map.h5 unbroken.h5 || fail "the resumed map differs"
    python - "lifmpi-fit-$job.out" << 'END'
import glob, json, sys
unbroken = json.load(open("unbroken-map.json"))
(resumed,) = (json.loads(line) for line in open(sys.argv[1]) if line.startswith("{"))
assert (resumed["fit"]["ranks"], resumed["validation"]) == (2, unbroken["validation"])
assert (resumed["usage"]["computed"], resumed["usage"]["resumed"]) == (0, unbroken["usage"]["computed"])
assert not glob.glob("map.h5.checkpoint*") + glob.glob(".partial-*")
print("map: requeued after its fit, computed no evaluation again, and gave the file of an unbroken map")
END
}

check_scaling() {
    local job
    job=$(submit --nodes=1 --ntasks-per-node=4 "$root/jobs/scaling.sbatch" \
        --layouts 1x1,2x2 --sites 1e4 --sites-a-core 2500 --repeats 1 --json)
    finish "$job"
    python - "$job" << 'END'
import importlib.util, json, os, sys
(study,) = (json.loads(line) for line in open(f"lifmpi-scaling-{sys.argv[1]}.out") if line.startswith("{"))
runs = [tuple(run[key] for key in ("study", "ranks", "threads", "sites")) for run in study["runs"]]
assert runs == [("strong", 1, 1, 10000), ("strong", 2, 2, 10000), ("weak", 1, 1, 2500), ("weak", 2, 2, 10000)], runs
files = {"runs.csv", "scaling.html", *["scaling.png"] * bool(importlib.util.find_spec("matplotlib"))}
assert study["same_bits"] and set(os.listdir(f"scaling-{sys.argv[1]}")) == files
END
    job=$(submit --nodes=1 --ntasks-per-node=4 "$root/jobs/scaling.sbatch" \
        field.h5 --family exponential --layouts 2x1 --repeats 1 --out own)
    finish "$job"
    grep -q '^strong,2,1,' own/runs.csv || fail "the study of a file"
    echo "scaling: strong and weak studies under srun gave the same bits, and a file was studied too"
}

check_study() {
    finish "$(submit --array=1-3 "$root/jobs/study.sbatch" study)"
    python "$root/jobs/summarise.py" study | grep -qz '^3 fits, of which 3 converged' || fail "the study's summary"
    python - << 'END'
import json
fits = [json.load(open(f"study/fit-{seed}.json")) for seed in (1, 2, 3)]
assert len({fit["objective"] for fit in fits}) == 3
for fit in fits:
    for name, truth in json.load(open("study/truth-1.json"))["parameters"].items():
        assert abs(fit["estimates"][name] - truth) < 4 * fit["standard_errors"][name], (name, fit)
print("study: 3 different fields, every estimate within 4 standard errors of the truth")
END
}

check_mismatch() {
    local status=0
    srun --mpi=none --ntasks=2 python -m lifmpi fit field.h5 2> mismatch.out || status=$?
    [[ $status == 2 && $(grep -c "do not match" mismatch.out) == 1 ]] || fail "srun --mpi=none was not refused"
    srun --mpi="$LIFMPI_SRUN_MPI" --ntasks=2 python -m lifmpi doctor > doctor.out
    grep -q "node: 2 ranks" doctor.out || fail "doctor under srun"
    echo "srun: --mpi=none is refused, and doctor sees 2 ranks with --mpi=$LIFMPI_SRUN_MPI"
}

# typed COMMANDS PROGRAM...: type the commands into the shell that the program opens on a terminal.
typed() {
    { echo "$1; exit" && sleep infinity; } > keys &
    HISTFILE=/dev/null SHELL=/bin/bash timeout 120 script -qec "${*:2}" /dev/null < keys >> shells.out || fail "${*:2}"
    kill $!
}

# has_ranks NAME COUNT: the fit in NAME.json ran on so many ranks, to the bits of one process.
has_ranks() {
    python - "$@" << 'END' || fail "$1"
import json, sys
fit, unbroken = (json.load(open(f"{name}.json")) for name in (sys.argv[1], "unbroken"))
assert (fit["ranks"], fit["estimates"]) == (int(sys.argv[2]), unbroken["estimates"]), fit
END
    rm "$1.json"
}

have_their_ranks() { has_ranks alone 1 && has_ranks mpirun 2 && has_ranks srun 2; }

check_shells() {
    local mpi fit="python -m lifmpi fit field.h5 --family exponential --threads 1 --json --quiet"
    # The shell's own step holds the cores, so a further step must be allowed to overlap it.
    local -x SLURM_OVERLAP=1 OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    local -x PRTE_MCA_hwloc_default_binding_policy=none
    local all="$fit > alone.json; mpirun -n 2 $fit > mpirun.json < /dev/null"
    all+="; srun --mpi=$LIFMPI_SRUN_MPI --ntasks=2 sh -c '$fit; true' > srun.json < /dev/null"
    mkfifo keys
    for mpi in none pmi2 pmix; do
        typed "$all" srun --ntasks=3 --mpi=$mpi --pty bash --norc
        have_their_ranks
    done
    typed "$all" salloc --ntasks=3
    have_their_ranks
    timeout 120 salloc --ntasks=3 sh -c "$all" &>> shells.out < /dev/null
    have_their_ranks
    typed "sbatch --wait --ntasks=1 --output=batch.json --wrap '$fit'" srun --ntasks=3 --pty bash --norc
    has_ranks batch 1
    echo "shells: under srun --pty and salloc a plain fit runs alone, and mpirun and srun give their own sizes"
}

unset "${!SLURM_@}" "${!SBATCH_@}"
case $(python -m lifmpi doctor) in
    *"MPI library  Open MPI"*) export LIFMPI_SRUN_MPI=pmix ;;
    *) export LIFMPI_SRUN_MPI=pmi2 ;;
esac
start_slurm
check_fit
check_map
check_scaling
check_study
check_mismatch
check_shells
echo "all passed on $(sinfo --version)"

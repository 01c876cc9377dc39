#!/bin/bash
# Fit across two network namespaces that act as two hosts, and compare the bits with those of one process. Then
# fit and map more sites than the ranks of either host may allocate between them.
#
#     scripts/checks/two_hosts.sh    # as root, with lifmpi's python and its mpirun first on PATH; needs iproute2
#
# Each host has its own name, address and /dev/shm. One virtual cable joins them, and nothing else can be reached.
# All that the script starts ends with it.
set -euo pipefail

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

if [[ ${1:-} != --inside ]]; then
    [[ $EUID == 0 ]] || fail "making namespaces needs root"
    for program in ip unshare nsenter python mpirun; do
        command -v $program > /dev/null || fail "$program is missing: see the top of $0"
    done
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    # When the first process of a process namespace ends, the kernel ends all others in it.
    unshare --net --pid --mount --uts --ipc --fork --kill-child --mount-proc bash "$0" --inside "$work"
    exit
fi
[[ $$ == 1 ]] || fail "--inside is for this script's own use"
cd "$2"
trap 'exit 130' INT TERM

printf '127.0.0.1 localhost\n10.77.0.1 north\n10.77.0.2 south\n' > hosts
mount --bind hosts /etc/hosts
unshare --net --mount --uts --ipc sh -c 'touch made && exec sleep infinity' &
south=$!
until [[ -e made ]]; do
    kill -0 $south
    sleep 0.1
done

# The launcher's stand-in for ssh.
cat > enter << END
#!/bin/bash
while [[ \$1 == -* ]]; do shift; done
[[ \$1 == south ]] || exit 255
exec nsenter --target $south --net --mount --uts --ipc --wd="$PWD" sh -c "\${*:2}"
END
chmod +x enter

set_up() {
    echo "hostname $1 && ip address add $2/24 dev wire && ip link set wire up && ip link set lo up &&
        mount -t tmpfs tmpfs /dev/shm && mount -t sysfs sysfs /sys"
}
ip link add name wire type veth peer name wire netns $south
sh -c "$(set_up north 10.77.0.1)"
./enter south "$(set_up south 10.77.0.2)"

if [[ $(mpirun --version) == *"Open MPI"* ]]; then
    launch=(mpirun --allow-run-as-root --bind-to none --prtemca plm_ssh_agent "$PWD/enter" --host "north:2,south:2"
        --mca pml ob1 --mca btl "self,sm,tcp" --mca btl_tcp_if_include wire --mca mpi_yield_when_idle 1)
else
    # Both hosts run one kernel, from which UCX would conclude that they can share memory.
    launch=(mpirun -launcher ssh -launcher-exec "$PWD/enter" -hosts "north:2,south:2" -iface wire
        -genv UCX_TLS "tcp,self" -genv UCX_NET_DEVICES wire)
fi

flags=(field.h5 --family exponential --threads 1 --json --quiet)
python -m lifmpi simulate --n 40000 --family exponential --sites lattice --set nugget=0.01 --out field.h5 --quiet
python -m lifmpi fit "${flags[@]}" > alone.json
timeout 600 "${launch[@]}" -n 4 "$(command -v python)" -m lifmpi fit "${flags[@]}" > across.json < /dev/null

python - "$(cat /sys/class/net/wire/statistics/tx_bytes)" << 'END'
import json, sys
alone, across = (json.load(open(f"{name}.json")) for name in ("alone", "across"))
ranks, on_wire = across["usage"]["ranks"], int(sys.argv[1])
assert [rank["host"] for rank in ranks] == ["north", "north", "south", "south"], ranks
# The file's rows are in the order of a lattice, so a quarter of them change host. Each takes 32 bytes.
assert on_wire > 4 * across["n"], on_wire
for key in ("estimates", "standard_errors", "coefficients", "objective", "log_likelihood"):
    assert across[key] == alone[key], key
print(f"passed: 2 + 2 ranks on two hosts gave the bits of one process, and {on_wire / 1e6:.1f} MB crossed the cable")
END

# Each rank may allocate 240 MB more than a small job needs, and fitting these sites takes over 600 MB.
flags=(--family exponential --threads 1 --json --quiet)
python -m lifmpi simulate --n 1.7e6 --family exponential --set range=0.02 --set nugget=0.01 --simulator sequential \
    --out large.h5 --quiet
cat > limited.py << 'END'
import contextlib, io, resource, sys
from lifmpi.cli.main import main
with contextlib.redirect_stdout(io.StringIO()):
    main("fit field.h5 --family exponential --threads 1 --quiet --out small.h5".split())
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 240_000_000,) * 2)
sys.exit(main(sys.argv[1:]))
END
limited() {
    timeout 900 "${launch[@]}" -n "$1" "$(command -v python)" limited.py "${@:2}" < /dev/null
}
! limited 2 fit large.h5 "${flags[@]}" > /dev/null 2> refused.txt || fail "the ranks of one host were enough"
grep -q memory refused.txt || fail "one host failed for another reason: $(cat refused.txt)"
limited 4 fit large.h5 "${flags[@]}" --out fit.h5 > large.json
limited 4 predict fit.h5 --grid 1000x1000 --out map.h5 --threads 1 --quiet

python - << 'END'
import json, h5py, numpy as np
fit = json.load(open("large.json"))
assert fit["converged"] and abs(fit["estimates"]["range"] / 0.02 - 1) < 0.1, fit["estimates"]
assert np.isfinite(h5py.File("map.h5")["mean"][()]).sum() == 10**6
print(f"passed: two hosts fitted and mapped {fit['n']:,} sites, for which one had too little memory")
END

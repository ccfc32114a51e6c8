#!/usr/bin/env bash
# Runs the benchmarks, and ends with a table of every target: the measured figure, and met or short.
#
#   bench/run.sh [--json FILE] [--parts PART,...] [--vm-rounds N]
#
#   --json FILE    write all the figures to this file
#   --parts LIST   only these [default: all]
#       scheduler  every discipline and the whole engine in memory, beside DPDK's rte_sched
#       counts     the engine's instructions and cache misses on an ISP's evening, simulated by Callgrind
#       tcp        what measuring TCP's round trips costs the engine
#       wire       over veth, beside a bare AF_XDP forwarder and HTB; the one part that takes root
#       policy     loading 100,000 subscribers, and classifying
#       control    what scrapes and reloads cost the worker
#       web        the web page's answers, memory and cost with 10,000 subscribers
#       sim        `fairwire sim` on a million packets
#       vm         share error and delay beside CAKE and QFQ, in a virtual machine
#   --vm-rounds N  each takes about four minutes [default: 1]
#
# It installs what it needs and builds as the calling user. Keep the machine otherwise idle. It fails if a part could
# not be measured, and not because a target is short.
set -euo pipefail
caller=$PWD script=$(realpath "$0")
# shellcheck source=tools/common.sh
source "$(dirname "$0")/../tools/common.sh"

all=(scheduler counts tcp wire policy control web sim vm)
parts=("${all[@]}") json='' vm_rounds=1
while (($#)); do
    case $1 in
    -h | --help) exec sed -nE '2,/^set /s/^# ?//p' "$script" ;;
    --json | --parts | --vm-rounds) [[ -n ${2:-} ]] || fail "$1 needs a value" ;;&
    --json) if [[ $2 == /* ]]; then json=$2; else json=$caller/$2; fi ;;
    --parts) IFS=', ' read -ra parts <<<"$2" ;;
    --vm-rounds) vm_rounds=$2 ;;
    *) fail "there is no option $1; see --help" ;;
    esac
    shift 2
done
for part in "${parts[@]}"; do
    [[ " ${all[*]} " == *" $part "* ]] || fail "there is no part \"$part\"; the parts are: ${all[*]}"
done
[[ $vm_rounds =~ ^[1-9][0-9]?$ ]] || fail "--vm-rounds takes 1 to 99"
if [[ -n $json ]]; then
    [[ ! -d $json && (-w $json || ! -e $json && -w $(dirname "$json")) ]] || fail "cannot write $json"
fi

has() { [[ " ${parts[*]} " == *" $1 "* ]]; }
step() { printf '\n== %s (at %d s)\n' "$1" "$SECONDS"; }

as_root=()
if has wire && ((EUID != 0)); then
    can_sudo || fail "the wire part takes root, and sudo does not give it; leave that part out with --parts"
    as_root=(sudo env "PATH=$PATH")
fi

step "Packages"
groups=(bench)
! has scheduler || groups+=(dpdk)
! has vm || groups+=(vm)
prepare "${groups[@]}"

work=$(mktemp -d) builder='' failed=()
trap '[[ -z $builder ]] || kill "$builder" 2>/dev/null; rm -rf "$work"' EXIT
bin=$(target_directory)/release

step "Building"
if has wire || has web || has sim || has vm; then
    build_release >/dev/null
fi
programs=()
for part in "${parts[@]}"; do
    [[ $part == vm ]] || programs+=(--bin "${part/counts/scheduler}")
done
if ((${#programs[@]})); then
    cargo build --release --locked "${programs[@]}" &
    builder=$!
fi
# The virtual machine's clock counts instructions, so it alone can share the cores with the compiler.
if has vm; then
    bench/vm/run.sh compare --binary "$bin/fairwire" --rounds "$vm_rounds" --json "$work/vm" >"$work/vm.txt" ||
        failed+=(vm)
fi
if [[ -n $builder ]]; then
    wait "$builder" || fail "the benchmarks did not build"
    builder=''
fi
if has vm; then
    step vm
    cat "$work/vm.txt"
fi

# Each of these leaves its JSON in $work, under its name.
wire() {
    : >"$work/wire"
    "${as_root[@]}" "$bin/wire" --json "$work/wire"
}

scheduler() {
    local dpdk
    read -ra dpdk < <(pkg-config --cflags --libs libdpdk) &&
        cc -O3 -march=native -DALLOW_EXPERIMENTAL_API bench/peers/rte_sched.c -o "$work/rte_sched" "${dpdk[@]}" &&
        "$bin/scheduler" --peer "$work/rte_sched" --json "$work/scheduler"
}

# The simulated caches are a core's own: 32 KiB and 1 MiB. Callgrind ignores prefetches, so a hidden miss counts too.
counts() {
    local case
    for case in evening busy-sites full-link tenfold; do
        valgrind --quiet --tool=callgrind --toggle-collect='*timed_run*' --callgrind-out-file="$work/callgrind" \
            --cache-sim=yes --D1=32768,8,64 --LL=1048576,16,64 "$bin/scheduler" --parts isp --cases $case --rounds 1 \
            --warm-up-ms 1500 --timed-ms 200 --json "$work/counted" >/dev/null || return
        if ! grep -q '^totals: [1-9]' "$work/callgrind"; then
            echo "Callgrind found no timed_run in $bin/scheduler. Did the linker strip its symbols?" >&2
            return 1
        fi
        jq --rawfile out "$work/callgrind" '
            def row($name): $out | capture("\n\($name): (?<row>.*)").row | split(" ");
            .isp[0] as {$name, $packets}
            | ([row("events"), row("totals")] | transpose | map({(.[0]): (.[1] | tonumber / $packets)}) | add) as $each
            | {$name, instructions: $each.Ir, l1_misses: ($each.D1mr + $each.D1mw), l2_misses: ($each.DLmr + $each.DLmw)}
        ' "$work/counted" || return
    done >"$work/cases"
    jq --slurp . "$work/cases" | tee "$work/counts"
}

# The wire is first, while sudo is most likely to remember the password.
for part in wire scheduler tcp policy control web sim counts; do
    has $part || continue
    step $part
    case $part in
    wire | scheduler | counts) $part ;;
    *) "$bin/$part" --json >"$work/$part" ;;
    esac || failed+=("$part")
done

for part in "${all[@]}"; do
    [[ -s $work/$part ]] || continue
    jq --arg part "$part" 'if $part == "wire" or $part == "scheduler" then . else {($part): .} end' "$work/$part"
done | jq -s --arg cpu "$(sed -n '/^model name/{s/.*: //p;q}' /proc/cpuinfo)" --argjson cores "$(nproc)" \
    --arg kernel "$(uname -r)" --arg rustc "$(rustc --version)" --argjson seconds $SECONDS \
    '{machine: {$cpu, $cores, $kernel, $rustc}, $seconds} + add' >"$work/figures"
jq -L bench 'include "targets"; .targets = targets' "$work/figures" >"$work/all"
[[ -z $json ]] || cp "$work/all" "$json"

step "Targets"
jq -r -L bench 'include "targets"; .targets | table' "$work/all"
((${#failed[@]} == 0)) || fail "these parts failed, and their messages are above: ${failed[*]}"

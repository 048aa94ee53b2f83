#!/usr/bin/env bash
# Compare speed with Brian2's standalone mode, and on request with NEST and BrainPy.
# Usage: bash experiments/benchmark.sh --out FILE [--nest | --all-peers] [--clocked] [--families]
#        [--only w1 ...] [--repeats N]
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
peers=(brian2)
[[ " $* " == *" --nest "* ]] && peers+=(nest)
[[ " $* " == *" --all-peers "* ]] && peers+=(nest brainpy)
make --silent -C "$root" install >&2
bash "$root/experiments/peers/setup_peers.sh" "${peers[@]}"
# Have bytecode before the first timed import, as after `pip install`.
unset PYTHONDONTWRITEBYTECODE
"$root/.venv/bin/python" -c 'import plasticity_jax as pj; pj.Song, pj.sweep, pj.induce'
exec "$root/.venv/bin/python" "$root/experiments/benchmarks/compare.py" "$@"

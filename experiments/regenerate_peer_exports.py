"""Run exported rules in the real Brian2 and NEST, and store their results for the tests.

bash experiments/peers/setup_peers.sh brian2 nest
python experiments/regenerate_peer_exports.py
pytest tests/exporting
"""

import argparse
import hashlib
import json
import runpy

from regenerate_peer_weights import ROOT, ask

FOLDER = ROOT / "tests" / "exporting"


def main() -> None:
    """Write the input, a digest of each exported text, and each simulator's results."""
    parser = argparse.ArgumentParser(description="Run the exports in Brian2 and NEST.")
    modes = ("numpy", "cython", "cpp_standalone")
    parser.add_argument("--mode", choices=modes, default=modes[0], help="how Brian2 runs")
    mode, cases = parser.parse_args().mode, runpy.run_path(str(FOLDER / "export_cases.py"))
    common = dict(format=1, dt=cases["DT"], duration=cases["DURATION"], rewards=cases["REWARDS"])
    common |= cases["trains"]() | dict(mode=mode)
    peers = {}
    for peer in cases["CASES"]:
        sources, python = cases["sources"](peer), ROOT / ".peers" / peer / "bin" / "python"
        digests = {name: hashlib.sha256(x.encode()).hexdigest() for name, x in sources.items()}
        job = common | dict(sources=sources, scenes=cases["SCENES"][peer])
        found = ask(f"{peer}_exports", python, job)
        peers[peer] = found | dict(sha256=digests)
    (FOLDER / "peer_exports.json").write_text(json.dumps(common | dict(peers=peers)) + "\n")


if __name__ == "__main__":
    main()

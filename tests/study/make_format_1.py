"""How `format_1/study` was made, with release 0.2.0 (commit 0d00fed). It must never be made again.

The study is interrupted after its second fit, once a run has ended but before that run is entered in `state.json`.
The tracebacks in its logs then had their paths made relative.
"""

import math
from contextlib import suppress
from pathlib import Path

from mfgp_embed.study import optimize


def simulate(run):
    if run["ribs"] == 9:
        raise RuntimeError("the mesh is tangled")
    efficiency = 0.9 - 0.004 * (run["span"] - 11) ** 2 - 0.002 * run["ribs"] + 0.002 * math.log10(run["reynolds"])
    efficiency += 0.004 * (run["metal"] == "alloy") - 0.01 * (run["fidelity"] == "coarse")
    return {"efficiency": efficiency, "stress": 140 * run["span"] / run["ribs"]}


if __name__ == "__main__":
    lines = []

    def interrupt(line):
        print(line)
        lines.append(line)
        if " Run " in line and sum(each.startswith("Fitting") for each in lines) == 2:
            raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        optimize(Path(__file__).parent / "format_1/study.yaml", simulate, progress=interrupt)

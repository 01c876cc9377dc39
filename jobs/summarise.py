"""Print the bias, spread and coverage of the fits that jobs/study.sbatch left in a folder.

python jobs/summarise.py study
"""

import json
import sys
from pathlib import Path

import numpy as np


def main(folder: Path) -> None:
    paths = sorted(folder.glob("fit-*.json"))
    if len(paths) < 2:
        sys.exit(f"{folder} holds {len(paths)} finished fits, and a summary needs at least 2")
    fits = [json.loads(path.read_text()) for path in paths]
    truths = [json.loads((folder / path.name.replace("fit", "truth")).read_text())["parameters"] for path in paths]
    if any(truth != truths[0] for truth in truths):
        sys.exit(f"{folder} mixes fields with different parameters: give each study a folder of its own")
    unfinished = len(list(folder.glob("truth-*.json"))) - len(fits)
    print(f"{len(fits)} fits, of which {sum(fit['converged'] for fit in fits)} converged; {unfinished} unfinished\n")
    print("| Parameter | Truth | Mean | Standard deviation | 95% intervals that cover |\n|---|---|---|---|---|")
    for name, truth in truths[0].items():
        if name in fits[0]["estimates"] and name not in fits[0]["fixed"]:
            estimates = np.array([fit["estimates"][name] for fit in fits])
            intervals = np.array([fit["intervals"].get(name) or (None, None) for fit in fits], dtype=float)
            covered = ((intervals[:, 0] <= truth) & (truth <= intervals[:, 1])).sum()
            print(f"| {name} | {truth:g} | {estimates.mean():.4g} | {estimates.std(ddof=1):.2g} | {covered} |")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "study"))

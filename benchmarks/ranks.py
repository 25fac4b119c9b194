"""One case on one, two and eight ranks: time, memory per rank and energy.

Two independent runs side by side show what the machine gives to perfectly parallel work.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor

from harness import EXAMPLES, median_of, print_table, run_wpar, spread


def side_by_side(path):
    """The slower of two one-rank runs at once."""
    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(lambda _: run_wpar(path, cores=2), range(2)), key=lambda run: run["seconds"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", default="diamond")
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    run_wpar(EXAMPLES / "mgo.toml")  # so that the kernels are compiled
    path = EXAMPLES / f"{args.case}.toml"
    # In turns, so that a drift of the machine meets all three alike.
    turns = [(run_wpar(path), run_wpar(path, ranks=2), side_by_side(path)) for _ in range(args.repeats)]
    one, two, both = map(median_of, zip(*turns, strict=True))
    runs = {1: one, 2: two, 8: run_wpar(path, ranks=8)}
    print_table(
        ["Ranks", "Time / s", "Speed-up", "Peak per rank / MB", "Energy / hartree"],
        [
            [n, spread(run), f"{runs[1]['seconds'] / run['seconds']:.2f}", f"{run['peak_mb']:.0f}"]
            + [f"{run['energy_hartree']:.8f}"]
            for n, run in runs.items()
        ],
    )
    print(f"Side by side: {spread(both)} s, a speed-up of {2 * one['seconds'] / both['seconds']:.2f}.\n")
    stages = sorted(runs[1]["timings_s"], key=runs[1]["timings_s"].get, reverse=True)
    print_table(
        ["Stage", "One rank / s", "Two ranks / s"],
        [[stage, *(f"{runs[n]['timings_s'][stage]:.2f}" for n in (1, 2))] for stage in stages],
    )


if __name__ == "__main__":
    main()

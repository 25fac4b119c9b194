"""One case on one, two and eight ranks: time, memory per rank and energy."""

import argparse
from functools import partial

from harness import EXAMPLES, print_table, repeated, run_wpar, spread


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", default="diamond")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    run_wpar(EXAMPLES / "mgo.toml")  # so that the kernels are compiled
    path = EXAMPLES / f"{args.case}.toml"
    runs = {n: repeated(partial(run_wpar, path, ranks=n), args.repeats if n < 8 else 1) for n in (1, 2, 8)}
    print_table(
        ["Ranks", "Time / s", "Speed-up", "Peak per rank / MB", "Energy / hartree"],
        [
            [n, spread(run), f"{runs[1]['seconds'] / run['seconds']:.2f}", f"{run['peak_mb']:.0f}"]
            + [f"{run['energy_hartree']:.8f}"]
            for n, run in runs.items()
        ],
    )
    stages = sorted(runs[1]["timings_s"], key=runs[1]["timings_s"].get, reverse=True)
    print_table(
        ["Stage", "One rank / s", "Two ranks / s"],
        [[stage, *(f"{runs[n]['timings_s'][stage]:.2f}" for n in (1, 2))] for stage in stages],
    )


if __name__ == "__main__":
    main()

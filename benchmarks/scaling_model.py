"""A model of a large cell on many ranks, fitted to runs on one rank and on eight, and checked on others.

Work and memory are each a part that every rank repeats and a part that the ranks share. Every message of
the fitted run, also PETSc's and ScaLAPACK's, goes over an assumed network, in a tree over all the ranks.
"""

import argparse
import math

from harness import print_table, rank_work
from large_cells import lithium_hydride

LATENCY_S, BYTES_PER_S = 2e-6, 1e10  # assumed of the network


def fitted(one, many, key):
    """The figure `key` as a function of the number of ranks."""
    shared = (one[key] - many[key]) / (1 - 1 / many["ranks"])
    return lambda ranks: one[key] - shared * (1 - 1 / ranks)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=4, help="LiH cells along each row")
    parser.add_argument("--accuracy", type=float, default=1e-4, help="hartree per formula unit")
    parser.add_argument("--grow", action="store_true", help="let the mesh grow; by default it is Γ alone")
    parser.add_argument("--fit", type=int, default=8, help="the ranks of the second run")
    parser.add_argument("--check", type=int, nargs="*", default=[4, 16, 32], help="ranks to measure as well")
    args = parser.parse_args()
    path = lithium_hydride(args.size, args.accuracy)
    settings = [] if args.grow else ["support.mesh=[1,1,1]"]
    runs = {ranks: rank_work(path, settings, ranks) for ranks in (1, args.fit, *args.check)}
    one, many, rows = runs[1], runs[args.fit], []
    work, memory = fitted(one, many, "busiest_s"), fitted(one, many, "largest_mb")
    for ranks in sorted({*runs, 64, 256}):
        talk = (
            many["messages"] * math.log2(ranks) * LATENCY_S
            + (ranks > 1) * 1e6 * many["message_mb"] / BYTES_PER_S
        )
        efficiency = one["busiest_s"] / (work(ranks) + talk) / ranks
        measured = [runs.get(ranks, {}).get(key, "") for key in ("busiest_s", "largest_mb", "messages")]
        rows.append(
            [
                ranks,
                *measured,
                f"{work(ranks):.1f}",
                f"{memory(ranks):.0f}",
                f"{talk:.1f}",
                f"{efficiency:.0%}",
            ]
        )
    measured = ["Measured work / s", "Measured MB", "Messages"]
    print_table(["Ranks", *measured, "Model: work / s", "MB", "Network / s", "Efficiency"], rows)


if __name__ == "__main__":
    main()

"""What Boys localisation adds to a whole run. The two kinds of run alternate, since the machine drifts."""

import argparse
import statistics

from harness import EXAMPLES, print_table, run_wpar


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["mgo", "diamond"])
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    run_wpar(EXAMPLES / "mgo.toml")  # so that the kernels are compiled
    rows = []
    for case in args.cases:
        extras = []
        for _ in range(args.repeats):
            boys, none = (
                run_wpar(EXAMPLES / f"{case}.toml", [f"wannier.localize={n}"]) for n in ("boys", "none")
            )
            extras.append(boys["seconds"] / none["seconds"] - 1)
        rows.append([case, f"{statistics.median(extras):.0%} ({min(extras):.0%} to {max(extras):.0%})"])
    print_table(["Case", "Added by Boys"], rows)


if __name__ == "__main__":
    main()

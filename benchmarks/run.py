"""Run the speed benchmarks, each as a ratio measured side by side, and print a Markdown table."""

import argparse
import warnings

import certificates
import certified
import classes
import learned
import midpoint
import nuclear
import pair_loop
import proofs
import reading
import scale
import solvers
import text
import tuning

GROUPS = {
    "solvers": solvers.measure,
    "global": certified.measure,
    "misses": certified.misses,
    "bounds": proofs.bounds,
    "ideas": proofs.ideas,
    "convex": proofs.convex,
    "mosek": proofs.mosek,
    "statuses": proofs.statuses,
    "stalls": proofs.mixed_statuses,
    "distance": proofs.papers_method,
    "midpoint": midpoint.proofs,
    "search": midpoint.against_tuned_svc,
    "classes": classes.against_tuned_svc,
    "learned": learned.against_default,
    "text": text.against_tuned_svc,
    "hashed": text.hashed,
    "nuclear": nuclear.against_frobenius,
    "growth": nuclear.growth,
    "threads": nuclear.threads,
    "start": midpoint.as_a_start,
    "losses": midpoint.losses,
    "rows": midpoint.many_rows,
    "certificates": certificates.measure,
    "tuning": tuning.measure,
    "loop": pair_loop.measure,
    "scale": scale.measure,
    "reading": reading.measure,
    "mixed": reading.mixed,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder of the paper's data sets")
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)} (all)")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "The ellipsoid|Solution may be inaccurate")
    print("| work | measured | result |\n| --- | --- | --- |")
    for name in arguments.groups or GROUPS:
        for row in GROUPS[name](arguments.data):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()

"""How often an estimate is right, says that it may not be, or is wrong and does not say so.

Each problem has an answer that owes nothing to the library, and is posed in random units. It is
*flagged* if the call warns, raises an ``fs.Error`` or does not converge. Otherwise it is *right*
within 3 × rmse, and *wrong* beyond. The name, such as thin_film-3, holds the family and the seed.

The exit status is 1 unless at most 1% are wrong, none is off by 6 × rmse, and at most 2% of the
smooth ones are flagged.
"""

import argparse
import math
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

from calibration_problems import FAMILIES, KINDS, SMOOTH, Outcome, judge
from calibration_problems.cases import is_on_hierarchy
from threadpoolctl import threadpool_limits

MOST_WRONG, MOST_ERROR, MOST_FALSE_ALARMS = 0.01, 6, 0.02


def arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, kinds = parser.add_argument, ", ".join(f"{i} {kind}" for i, kind in enumerate(KINDS))
    add("name", nargs="?", help="run this one problem, and show its table of levels")
    add("--families", nargs="+", choices=FAMILIES, metavar="FAMILY", help=", ".join(FAMILIES))
    add("--kinds", nargs="+", type=int, choices=range(len(KINDS)), metavar="KIND", help=kinds)
    add("--count", type=int, help="problems of each family, in place of the family's own number")
    add("--offset", type=int, default=0, help="the first seed; 100, 200, … give fresh problems")
    add("--jobs", type=int, default=1, help="the number of processes")
    add("--plain-units", action="store_true", help="do not rescale the problems")
    add("--no-steps", action="store_true", help="pose those on a hierarchy without time steps")
    add("--adaptive", action="store_true", help="the same, on an adaptive hierarchy")
    add("--degree", type=int, choices=(1, 2), default=1, help="2 also poses them without steps")
    add("--verbose", action="store_true", help="print a line for the right problems too")
    args = parser.parse_args()
    args.no_steps |= args.adaptive or args.degree == 2
    if args.name:
        family, _, seed = args.name.rpartition("-")
        if family not in FAMILIES or not seed.isdigit():
            parser.error(f"{args.name} is not a family and a seed, such as thin_film-3")
    if args.jobs < 1 or args.offset < 0 or (args.count is not None and args.count < 1):
        parser.error("--jobs and --count must be positive, and --offset must not be negative")
    if not chosen_names(args):
        parser.error("none of these families is of these kinds")
    return args


def chosen_names(args):
    return [
        f"{name}-{args.offset + index}"
        for name, family in sorted(FAMILIES.items(), key=lambda item: item[1].kind)
        if name in (args.families or FAMILIES) and family.kind in (args.kinds or [family.kind])
        for index in range(args.count or len(family.dims))
    ]


def run(name, args):
    """A crash is infinitely wrong, and does not end the run."""
    try:
        with threadpool_limits(1):
            return judge(name, not args.plain_units, not args.no_steps, args.adaptive, args.degree)
    except Exception:
        traceback.print_exc()
        return Outcome(name, math.inf, "", 0, 0.0, "")


def run_all(names, args):
    task = partial(run, args=args)
    if args.jobs == 1:
        yield from map(task, names)
        return
    # MPI has started in this process, which therefore must not fork.
    with ProcessPoolExecutor(args.jobs, get_context("spawn")) as pool:
        yield from pool.map(task, names)


def line(outcome):
    return (
        f"{outcome.verdict:8}{outcome.name:30}{outcome.error:+9.2f} × rmse"
        f"{outcome.levels:3} levels{outcome.seconds:6.1f} s  {outcome.flag[:70]}"
    ).rstrip()


def worst_error(outcomes):
    """The largest error among those not flagged. An estimate of NaN is infinitely far off."""
    errors = [abs(outcome.error) for outcome in outcomes if not outcome.flag]
    return max((math.inf if math.isnan(error) else error for error in errors), default=0.0)


def table(outcomes):
    groups = {kind: [o for o in outcomes if o.kind == i] for i, kind in enumerate(KINDS)}
    rows = ["| Kind | Problems | Right | Flagged | Wrong | Worst unflagged error / rmse |"]
    rows.append("|---|--:|--:|--:|--:|--:|")
    for title, group in (groups | {"all": outcomes}).items():
        if counts := Counter(outcome.verdict for outcome in group):
            rows.append(
                f"| {title} | {len(group)} | {counts['right']} | {counts['flagged']} "
                f"| {counts['wrong']} | {worst_error(group):.1f} |"
            )
    return "\n".join(rows)


def failures(outcomes):
    wrong = sum(outcome.verdict == "wrong" for outcome in outcomes)
    alarms = [outcome.verdict == "flagged" for outcome in outcomes if outcome.kind == SMOOTH]
    if wrong > MOST_WRONG * len(outcomes):
        yield f"{wrong} of {len(outcomes)} are wrong, which is more than {MOST_WRONG:.0%}."
    if (worst := worst_error(outcomes)) >= MOST_ERROR:
        yield f"One is off by {worst:.1f} × rmse, and none may be off by {MOST_ERROR}."
    if sum(alarms) > MOST_FALSE_ALARMS * len(alarms):
        yield (
            f"{sum(alarms)} of {len(alarms)} smooth problems are flagged, "
            f"which is more than {MOST_FALSE_ALARMS:.0%}."
        )


def main():
    args = arguments()
    if args.name:
        outcome = run(args.name, args)
        print(outcome.details, line(outcome), outcome.flag, sep="\n")
        return int(outcome.verdict == "wrong")

    outcomes = []
    names = [
        name
        for name in chosen_names(args)
        if not args.no_steps or is_on_hierarchy(name, args.degree)
    ]
    for outcome in run_all(names, args):
        outcomes.append(outcome)
        if args.verbose or outcome.verdict != "right":
            print(line(outcome), flush=True)
    print(f"\n{table(outcomes)}\n\nThe calls took {sum(o.seconds for o in outcomes):.0f} s.")
    complaints = list(failures(outcomes))
    print("\n".join(complaints) or "The calibration holds.")
    return int(bool(complaints))


if __name__ == "__main__":
    sys.exit(main())

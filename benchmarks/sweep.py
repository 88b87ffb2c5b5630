"""Looks for ordinary jobs that stall: seeded calls, each timed beside its plain twin.

The calls are those of ``sweep_problems.py``. They run in a child process on one core, which is
ended if a call passes the time limit. A call is *slow* if it takes over 2 s and over 5 times its
twin's time. The exit status is 1 if any call hangs or raises an exception that is no ``fs.Error``.
"""

import argparse
import os
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import get_context
from queue import SimpleQueue

from sweep_problems import Job, unit_box
from threadpoolctl import threadpool_limits

import fem_spde as fs

MOST_RATIO, QUICK_SECONDS = 5.0, 2.0


def serve(connection, core):
    """The child: for each seed that it is sent, the seconds of the call and what went wrong."""
    os.sched_setaffinity(0, [core])
    threadpool_limits(1)
    warnings.simplefilter("ignore", fs.AccuracyWarning)
    for dim in 1, 2, 3:  # compile the forms
        for diffusion in 1.0, [[float(i == k) for i in range(dim)] for k in range(dim)]:
            problem = fs.SPDE(diffusion=diffusion, advection=[1.0] * dim, noise=fs.Matern())
            fs.solve(problem, unit_box(dim).mesh(0.25))
    while True:
        seed, is_twin = connection.recv()
        call, fault = Job.of(seed).prepared(is_twin), ""
        connection.send("started")
        start = time.perf_counter()
        try:
            call()
        except Exception as error:
            kind = "refused" if isinstance(error, fs.Error) else "raw exception"
            fault = f"{kind}: {type(error).__name__}: {error}"
        connection.send((time.perf_counter() - start, fault))


class Child:
    """A process that makes the calls. It is replaced if it hangs or dies."""

    def __init__(self, core):
        self.core, context = core, get_context("spawn")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=serve, args=(theirs, core), daemon=True)
        self.process.start()

    def time(self, seed, is_twin, limit):
        self.connection.send((seed, is_twin))
        try:
            self.connection.recv()
            if self.connection.poll(limit):
                return self.connection.recv()
            fault = f"hangs: no answer in {limit:g} s"
        except EOFError:
            fault = "raw exception: the process died"
        self.process.kill()
        self.__init__(self.core)
        return limit, fault


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=range(246))
    parser.add_argument("--limit", type=float, default=120.0, help="seconds for each call")
    parser.add_argument("--jobs", type=int, default=1, help="child processes, a core each")
    args, children = parser.parse_args(), SimpleQueue()
    for core in sorted(os.sched_getaffinity(0))[-args.jobs :]:
        children.put(Child(core))

    def judged(seed):
        child = children.get()
        (twin, twin_fault), (own, fault) = (child.time(seed, x, args.limit) for x in (True, False))
        children.put(child)
        is_slow = own > max(MOST_RATIO * twin, QUICK_SECONDS)
        fault = fault or (twin_fault and f"{twin_fault} (the twin)")
        verdict = fault or ("slow" if is_slow else "ok")
        times = f"{own:6.2f} s, twin {twin:5.2f} s, {own / twin:5.1f} ×"
        print(f"{seed:3} {times} {verdict:4.200} | {Job.of(seed)}", flush=True)
        return verdict.partition(":")[0]

    with ThreadPoolExecutor(args.jobs) as pool:
        counts = Counter(pool.map(judged, args.seeds))
    while not children.empty():
        children.get().process.kill()  # on the gentler SIGTERM, PETSc would print a crash report
    print(", ".join(f"{count} {verdict}" for verdict, count in counts.most_common()))
    return bool(counts["hangs"] or counts["raw exception"])


if __name__ == "__main__":
    sys.exit(main())

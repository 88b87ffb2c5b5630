"""One solve, which checks that the process is left as it was found."""

import logging
import signal
import sys
import warnings

import gmsh

gmsh.initialize(["gmsh"], False)
gmsh.model.add("mine")
gmsh.model.geo.addPoint(0, 0, 0, tag=7)
gmsh.model.geo.synchronize()
signal.signal(signal.SIGINT, lambda *_: None)
signal.signal(signal.SIGPIPE, lambda *_: None)


def state():
    handlers = [
        signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGPIPE)
    ]
    root = logging.getLogger()
    return handlers, root.handlers[:], root.level, warnings.showwarning, sys.excepthook


before = state()

import fem_spde as fs  # noqa: E402

mesh = fs.Polygon([(0, 0), (1, 0), (0, 1)]).mesh(0.2)
field = fs.solve(fs.SPDE(source=2.0, boundary=[fs.Neumann()]), fs.Level(mesh, 4))
assert state() == before
assert gmsh.model.getEntities() == [(0, 7)]
for number in signal.SIGINT, signal.SIGPIPE:
    signal.raise_signal(number)  # ends the process if the handler was replaced outside Python
print(f"{field.mean.max():.6f}")

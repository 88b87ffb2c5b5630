"""Seconds and peak memory of the mixed mass matrix of two large unrelated meshes.

Run with: ./run python benchmarks/supermesh.py
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

from fem_spde.geometry.domains import Polygon, Polyhedron
from fem_spde.geometry.mesh import Mesh
from fem_spde.geometry.search.supermesh import mixed_mass

# Sizes at which gmsh makes a little over 100,000 triangles and 20,000 tetrahedra.
CASES = [
    (Polygon([(0, 0), (1, 0), (1, 1), (0, 1)]), 1 / 209, 1 / 211),
    (Polyhedron(list(product((0, 1), repeat=3))), 1 / 16.5, 1 / 17.5),
]


def measure(a: Mesh, b: Mesh) -> tuple[float, float, float]:
    """The seconds, this process's peak memory in bytes, and the error in the total volume."""
    start = time.perf_counter()
    matrix = mixed_mass(a, b)
    seconds = time.perf_counter() - start
    unit = 1 if sys.platform == "darwin" else 1024
    peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak, abs(matrix.sum() - a.measure)


def main() -> None:
    print(f"{'dim':>3} {'cells':>17} {'seconds':>8} {'peak GB':>8} {'volume error':>13}")
    for domain, *sizes in CASES:
        a, b = map(domain.mesh, sizes)
        # A new process for each case, so that the peak is that case's own.
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            seconds, peak, error = pool.submit(measure, a, b).result()
        cells = f"{len(a.cells):,} × {len(b.cells):,}"
        print(f"{a.dim:>3} {cells:>17} {seconds:>8.2f} {peak / 1e9:>8.2f} {error:>13.1e}")


if __name__ == "__main__":
    main()

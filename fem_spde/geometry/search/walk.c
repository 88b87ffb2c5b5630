/* Finds the cells of points by walking through a mesh. finder.py compiles and calls this.

A cell has its first corner and the gradients of its other corners' barycentric coordinates, as
`dim` + 1 rows of `dim` numbers. The points have a row for each axis. */

#include <stddef.h>
#include <stdint.h>

typedef struct {
  int dim;
  const double *frames;
  const int64_t *neighbours; /* across the facet opposite each corner, or -1 on the boundary */
} Cells;

#define ON_FACET 1e-12  /* a coordinate this far below zero is still inside */
#define MOST_STEPS 1000 /* among badly shaped cells a walk can go round in circles */

/* Writes a point's coordinates in a cell, and returns the corner that has the least. */
static inline __attribute__((always_inline)) int
coordinates_in(const int dim, Cells mesh, int64_t cell, const double *x, ptrdiff_t stride,
               double *weights) {
  const double *origin = mesh.frames + cell * (dim + 1) * dim;
  double offset[3];
  int least = 0;
  for (int axis = 0; axis < dim; axis++) offset[axis] = x[axis * stride] - origin[axis];
  weights[0] = 1;
  for (int k = 1; k <= dim; k++) {
    weights[k] = 0;
    for (int axis = 0; axis < dim; axis++) weights[k] += origin[k * dim + axis] * offset[axis];
    weights[0] -= weights[k];
  }
  for (int k = 1; k <= dim; k++)
    if (weights[k] < weights[least]) least = k;
  return least;
}

/* With a constant dimension the loops are unrolled, and the weights stay in registers. */
static inline __attribute__((always_inline)) int
coordinates(Cells mesh, int64_t cell, const double *x, ptrdiff_t stride, double *weights) {
  if (mesh.dim == 1) return coordinates_in(1, mesh, cell, x, stride, weights);
  if (mesh.dim == 2) return coordinates_in(2, mesh, cell, x, stride, weights);
  return coordinates_in(3, mesh, cell, x, stride, weights);
}

/* Each point first tries the cell of the one before, and then walks from its own entry of `cells`.
That becomes the cell which holds it, or else -1. */
void walk(Cells mesh, ptrdiff_t count, const double *x, int64_t *cells) {
  double weights[4];
  int64_t before = 0;
  for (ptrdiff_t i = 0; i < count; i++) {
    int64_t cell = before;
    if (!(weights[coordinates(mesh, cell, x + i, count, weights)] >= -ON_FACET)) {
      cell = cells[i] < 0 ? before : cells[i];
      for (int steps = 0; cell >= 0; steps++) {
        const int least = coordinates(mesh, cell, x + i, count, weights);
        if (weights[least] >= -ON_FACET) break;
        cell = steps < MOST_STEPS ? mesh.neighbours[cell * (mesh.dim + 1) + least] : -1;
      }
    }
    cells[i] = cell;
    if (cell >= 0) before = cell;
  }
}

/* The barycentric coordinates of each point in its cell, with a row for each corner. A point
outside is moved onto the cell. */
void barycentric(Cells mesh, ptrdiff_t count, const double *x, const int64_t *cells, double *rows) {
  double weights[4];
  for (ptrdiff_t i = 0; i < count; i++) {
    double total = 0;
    coordinates(mesh, cells[i], x + i, count, weights);
    for (int k = 0; k <= mesh.dim; k++) total += weights[k] = weights[k] > 0 ? weights[k] : 0;
    for (int k = 0; k <= mesh.dim; k++) rows[k * count + i] = weights[k] / total;
  }
}

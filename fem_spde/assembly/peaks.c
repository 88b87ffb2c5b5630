/* The highest point of a quadratic function on a simplex. peaks.py compiles and calls this. */
#include <math.h>
#include <stddef.h>

/* The stationary point of λᵀ B λ on the face with `count` corners, into `point`. Returns its value,
   or -inf unless it is a maximum that lies within the face. */
static inline double on_face(double B[4][4], const int *corner, int count, double *point) {
  const int first = corner[0], n = count - 1;
  double H[3][3], slope[3], x[3];
  for (int i = 0; i < n; i++) x[i] = slope[i] = B[first][corner[i + 1]] - B[first][first];
  for (int i = 0; i < n; i++)
    for (int k = 0; k < n; k++)
      H[i][k] = B[first][first] + slope[i] + slope[k] - B[corner[i + 1]][corner[k + 1]];
  /* H x = slope, by elimination. H is minus half the Hessian, so a maximum has positive pivots. */
  for (int i = 0; i < n; i++) {
    if (!(H[i][i] > 0)) return -INFINITY;
    for (int j = i + 1; j < n; j++) {
      const double factor = H[j][i] / H[i][i];
      for (int k = i + 1; k < n; k++) H[j][k] -= factor * H[i][k];
      x[j] -= factor * x[i];
    }
  }
  double value = B[first][first], rest = 1;
  for (int i = n - 1; i >= 0; i--) {
    for (int k = i + 1; k < n; k++) x[i] -= H[i][k] * x[k];
    if (!((x[i] /= H[i][i]) >= 0)) return -INFINITY;
    value += x[i] * slope[i], rest -= x[i], point[corner[i + 1]] = x[i];
  }
  point[first] = rest;
  return rest >= 0 ? value : -INFINITY;
}

/* Each row of `local` has a function's values at the corners, and then in the middles of the edges
   (0, 1), (0, 2), …. Its row of `points` gets the barycentric coordinates of its highest point. */
void highest(ptrdiff_t functions, int corners, const double *local, double *points) {
  const int nodes = corners * (corners + 1) / 2;
  for (; functions > 0; functions--, local += nodes, points += corners) {
    double B[4][4], best = -INFINITY;
    /* The first value is taken out, so that a large mean costs no digits. */
    for (int i = 0; i < corners; i++) B[i][i] = local[i] - local[0];
    for (int i = 0, edge = corners; i < corners; i++)
      for (int k = i + 1; k < corners; k++)
        B[i][k] = B[k][i] = 2 * (local[edge++] - local[0]) - (B[i][i] + B[k][k]) / 2;
    for (int i = 0; i < corners; i++) points[i] = i == 0;
    for (int face = 1; face < 1 << corners; face++) {
      int corner[4], count = 0;
      double point[4] = {0};
      for (int i = 0; i < corners; i++)
        if (face >> i & 1) corner[count++] = i;
      const double value = on_face(B, corner, count, point);
      if (value > best) {
        best = value;
        for (int i = 0; i < corners; i++) points[i] = point[i];
      }
    }
  }
}

/* Sparse triangular solves for a block of columns. triangles.py compiles and calls this.

The block x holds one row of `width` numbers after the other. Line j of a factor is column j of L
or row j of U, scaled to a diagonal entry of one, which is stored. */

#include <stddef.h>
#include <stdint.h>

typedef struct {
  ptrdiff_t count;
  const int32_t *starts, *places;
  const double *values;
} Lines;

#define INLINE static inline __attribute__((always_inline)) void
/* With a constant width, a row stays in registers. */
#define FOR_WIDTH(call, ...)                  \
  switch (width) {                            \
    case 1: call(1, __VA_ARGS__); break;      \
    case 4: call(4, __VA_ARGS__); break;      \
    case 8: call(8, __VA_ARGS__); break;      \
    case 16: call(16, __VA_ARGS__); break;    \
    default: call(32, __VA_ARGS__);           \
  }

INLINE forward_by(int width, Lines l, double *x) {
  for (ptrdiff_t j = 0; j < l.count; j++) {
    double known[32], *own = x + j * width;
    for (int k = 0; k < width; k++) known[k] = own[k];
    for (ptrdiff_t p = l.starts[j]; p < l.starts[j + 1]; p++) {
      double value = l.values[p], *row = x + (ptrdiff_t)l.places[p] * width;
      for (int k = 0; k < width; k++) row[k] -= value * known[k];
    }
    for (int k = 0; k < width; k++) own[k] = known[k];
  }
}

INLINE backward_by(int width, Lines u, const double *pivots, double *x) {
  for (ptrdiff_t j = u.count - 1; j >= 0; j--) {
    double sums[32], *own = x + j * width, inverse = 1 / pivots[j];
    for (int k = 0; k < width; k++) sums[k] = own[k] * inverse, own[k] = 0;
    for (ptrdiff_t p = u.starts[j]; p < u.starts[j + 1]; p++) {
      const double value = u.values[p], *row = x + (ptrdiff_t)u.places[p] * width;
      for (int k = 0; k < width; k++) sums[k] -= value * row[k];
    }
    for (int k = 0; k < width; k++) own[k] = sums[k];
  }
}

WIDEST_REGISTERS void forward(Lines l, int width, double *x) { FOR_WIDTH(forward_by, l, x) }

WIDEST_REGISTERS void backward(Lines u, const double *pivots, int width, double *x) {
  FOR_WIDTH(backward_by, u, pivots, x)
}

/* Row i of `count` columns with any strides goes to row places[i] of x, or comes back from it. */
void move(ptrdiff_t rows, const int32_t *places, int count, double *columns, ptrdiff_t row_stride,
          ptrdiff_t column_stride, int width, double *x, int back) {
  for (ptrdiff_t i = 0; i < rows; i++, columns += row_stride) {
    double *row = x + (ptrdiff_t)places[i] * width;
    if (back)
      for (int k = 0; k < count; k++) columns[k * column_stride] = row[k];
    else
      for (int k = 0; k < count; k++) row[k] = columns[k * column_stride];
  }
}

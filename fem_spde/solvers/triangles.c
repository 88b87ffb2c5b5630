/* Sparse triangular solves for a block of columns. triangles.py compiles and calls this.

The block x holds one row of `width` numbers after the other. Line j of a factor is column j of L
or row j of U, scaled to a diagonal entry of one, which is stored. */

#include <stddef.h>
#include <stdint.h>

/* Line j has the entries from starts[j] up to starts[j + 1], in the rows or columns `places`. */
typedef struct {
  ptrdiff_t count;
  const int32_t *starts, *places;
  const double *values;
} Lines;

/* Four numbers in one vector register. A row of x is `fours` of them. */
typedef double Four __attribute__((vector_size(32), aligned(8)));

#define INLINE static inline __attribute__((always_inline)) void
#define EACH(k) _Pragma("GCC unroll 8") for (int k = 0; k < fours; k++)
/* With a constant width, a row stays in registers. */
#define FOR_WIDTH(call, ...)               \
  switch (width) {                         \
    case 4: call(1, __VA_ARGS__); break;   \
    case 8: call(2, __VA_ARGS__); break;   \
    case 16: call(4, __VA_ARGS__); break;  \
    default: call(8, __VA_ARGS__);         \
  }

/* x ← L⁻¹ x. Rows beyond l.count are left with the loads of the Schur complement. The loop over a
line includes the diagonal entry, so it zeroes row j, which is then put back. */
INLINE forward_by(ptrdiff_t fours, Lines l, Four *x) {
  for (ptrdiff_t j = 0; j < l.count; j++) {
    Four known[8], *own = x + j * fours;
    EACH(k) known[k] = own[k];
    for (ptrdiff_t p = l.starts[j], end = l.starts[j + 1]; p < end; p++) {
      const double value = l.values[p];
      Four *row = x + l.places[p] * fours;
      EACH(k) row[k] -= value * known[k];
    }
    EACH(k) own[k] = known[k];
  }
}

/* x ← U⁻¹ x, where rows beyond u.count already hold the solution. Row j is zeroed while it is
summed, so that the diagonal entry adds nothing. */
INLINE backward_by(ptrdiff_t fours, Lines u, const double *pivots, Four *x) {
  for (ptrdiff_t j = u.count - 1; j >= 0; j--) {
    Four sums[8], *own = x + j * fours;
    EACH(k) sums[k] = own[k] * (1 / pivots[j]), own[k] = (Four){0};
    /* Backwards here too, so that the factor is read in one sweep. */
    for (ptrdiff_t p = u.starts[j + 1] - 1, end = u.starts[j]; p >= end; p--) {
      const double value = u.values[p];
      const Four *row = x + u.places[p] * fours;
      EACH(k) sums[k] -= value * row[k];
    }
    EACH(k) own[k] = sums[k];
  }
}

WIDEST_REGISTERS void forward(Lines l, int width, double *x) { FOR_WIDTH(forward_by, l, (Four *)x) }

WIDEST_REGISTERS void backward(Lines u, const double *pivots, int width, double *x) {
  FOR_WIDTH(backward_by, u, pivots, (Four *)x)
}

/* Row i of `count` columns with any strides goes to row places[i] of x, or comes back from it.
Columns that lie apart go eight at a time, which fill a cache line. More defeat the prefetcher. */
void move(ptrdiff_t rows, const int32_t *places, int count, double *columns, ptrdiff_t row_stride,
          ptrdiff_t column_stride, int width, double *x, int back) {
  const int group = column_stride == 1 ? count : 8;
  for (int first = 0; first < count; first += group) {
    const int stop = first + group < count ? first + group : count;
    for (ptrdiff_t i = 0; i < rows; i++) {
      double *row = x + (ptrdiff_t)places[i] * width, *given = columns + i * row_stride;
      if (back)
        for (int k = first; k < stop; k++) given[k * column_stride] = row[k];
      else
        for (int k = first; k < stop; k++) row[k] = given[k * column_stride];
    }
  }
}

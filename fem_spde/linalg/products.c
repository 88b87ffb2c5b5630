/* Y = A X for a CSR matrix A and a dense block X. products.py compiles and calls this. */

#include <stddef.h>
#include <stdint.h>

typedef struct {
  ptrdiff_t rows;
  const int32_t *starts, *columns;
  const double *values;
} Csr;

/* Row i of `count` columns of Y. With a constant count, the sums stay in registers. */
static inline __attribute__((always_inline)) void
row_part(Csr a, ptrdiff_t i, int count, const double *x, ptrdiff_t x_row_stride,
         ptrdiff_t x_column_stride, double *y, ptrdiff_t y_column_stride) {
  double sums[16] = {0};
  for (ptrdiff_t p = a.starts[i]; p < a.starts[i + 1]; p++) {
    const double value = a.values[p], *row = x + a.columns[p] * x_row_stride;
    for (int k = 0; k < count; k++) sums[k] += value * row[k * x_column_stride];
  }
  for (int k = 0; k < count; k++) y[k * y_column_stride] = sums[k];
}

/* X and Y hold one row after the other. */
WIDEST_REGISTERS void by_rows(Csr a, ptrdiff_t width, const double *x, double *y) {
  for (ptrdiff_t i = 0; i < a.rows; i++, y += width) {
    ptrdiff_t k = 0;
    for (; k + 16 <= width; k += 16) row_part(a, i, 16, x + k, width, 1, y + k, 1);
    for (; k + 4 <= width; k += 4) row_part(a, i, 4, x + k, width, 1, y + k, 1);
    for (; k < width; k++) row_part(a, i, 1, x + k, width, 1, y + k, 1);
  }
}

/* X, which has `height` rows, and Y hold one column after the other. */
void by_columns(Csr a, ptrdiff_t width, ptrdiff_t height, const double *x, double *y) {
  for (; width >= 4; width -= 4, x += 4 * height, y += 4 * a.rows)
    for (ptrdiff_t i = 0; i < a.rows; i++) row_part(a, i, 4, x, 1, height, y + i, a.rows);
  for (; width > 0; width--, x += height, y += a.rows)
    for (ptrdiff_t i = 0; i < a.rows; i++) row_part(a, i, 1, x, 1, height, y + i, a.rows);
}

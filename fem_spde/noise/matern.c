/* The Matérn kernels that need no Bessel function. matern_correlation.py compiles and calls this. */

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* exp(x) for x <= 0, to rounding. Unlike the C library's, it runs in vector registers. No step
   relies on how a sum is rounded, since some compilers rearrange sums whatever they are told. */
static inline double decay(double x) {
  const double bounded = x > -700 ? x : -700;
  const int32_t k = (int32_t)(bounded * 1.4426950408889634 - 0.5); /* nearest to x / log(2) */
  const double r = bounded - k * 0x1.62e42fee00000p-1 - k * 0x1.a39ef35793c76p-33;
  const double r2 = r * r, r4 = r2 * r2;
  /* Taylor's series for |r| <= log(2) / 2, in short chains that do not wait for each other. */
  const double low = 1. / 2 + r * (1. / 6) + r2 * (1. / 24 + r * (1. / 120));
  const double middle = 1. / 720 + r * (1. / 5040) + r2 * (1. / 40320 + r * (1. / 362880));
  const double high = 1. / 3628800 + r * (1. / 39916800) + r2 * (1. / 479001600 + r * (1. / 6227020800));
  const uint64_t bits = (uint64_t)(k + 1023) << 52;
  double power; /* 2^k */
  memcpy(&power, &bits, sizeof power);
  return (1 + (r + r2 * (low + r4 * (middle + r4 * high)))) * (x < -700 ? 0 : power);
}

/* q[i, k] = p(s) exp(-s) for s = scale |x_i - y_k| and a cubic p, or else p(0) exp(-s^2).
   The points have the shapes (3, n) and (3, m). */
WIDEST_REGISTERS void values(ptrdiff_t n, const double *x, ptrdiff_t m, const double *y, double scale,
                             const double *p, int is_gaussian, double *restrict q) {
  const double p0 = p[0], p1 = p[1], p2 = p[2], p3 = p[3];
  for (ptrdiff_t i = 0; i < n; i++, q += m) {
    for (ptrdiff_t k = 0; k < m; k++) {
      const double a = scale * (x[i] - y[k]), b = scale * (x[n + i] - y[m + k]);
      const double c = scale * (x[2 * n + i] - y[2 * m + k]);
      q[k] = a * a + b * b + c * c;
    }
    if (is_gaussian)
      for (ptrdiff_t k = 0; k < m; k++) q[k] = p0 * decay(-q[k]);
    else
      for (ptrdiff_t k = 0; k < m; k++) {
        const double s = sqrt(q[k]);
        q[k] = (p0 + s * (p1 + s * (p2 + s * p3))) * decay(-s);
      }
  }
}

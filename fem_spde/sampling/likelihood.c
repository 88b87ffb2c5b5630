/* The Kalman filter on a covariance, one reading at a time. likelihood.py compiles and calls this. */
#include <math.h>
#include <stddef.h>
#include <stdint.h>

/* The mean x and the covariance P of n coordinates, with the largest deviation that each has had.
   `work` has room for n numbers. */
typedef struct { ptrdiff_t n; double *x, *P, *largest, *work; } State;

/* Reading k is row rows[k] of H times the coordinates, plus an error of the variance noise[k]. The
   filter gives it a forecast and that forecast's variance. */
typedef struct {
  const double *H;
  const int64_t *rows;
  const double *values, *noise;
  double *forecasts, *variances;
} Readings;

/* Take in the readings from `first` up to `stop`. Returns 0 if one's variance is below the share
   `least` of the terms that it is a difference of, and so has lost too many digits. */
WIDEST_REGISTERS int update(State s, Readings r, ptrdiff_t first, ptrdiff_t stop, double least) {
  const ptrdiff_t n = s.n;
  double *restrict gain = s.work, *restrict P = s.P;
  for (ptrdiff_t i = 0; i < n; i++)
    if (P[i * n + i] > s.largest[i] * s.largest[i]) s.largest[i] = sqrt(P[i * n + i]);
  for (ptrdiff_t k = first; k < stop; k++) {
    const double *h = r.H + n * r.rows[k];
    double forecast = 0, variance = r.noise[k], terms = 0;
    for (ptrdiff_t j = 0; j < n; j++) gain[j] = 0;
    for (ptrdiff_t i = 0; i < n; i++)
      for (ptrdiff_t j = 0; j < n; j++) gain[j] += h[i] * P[i * n + j];
    for (ptrdiff_t i = 0; i < n; i++)
      forecast += h[i] * s.x[i], variance += h[i] * gain[i], terms += fabs(h[i]) * s.largest[i];
    if (!(variance > least * terms * terms)) return 0;
    r.forecasts[k] = forecast, r.variances[k] = variance;
    const double scale = 1 / sqrt(variance), innovation = (r.values[k] - forecast) * scale;
    for (ptrdiff_t i = 0; i < n; i++) gain[i] *= scale, s.x[i] += gain[i] * innovation;
    for (ptrdiff_t i = 0; i < n; i++)
      for (ptrdiff_t j = 0; j < n; j++) P[i * n + j] -= gain[i] * gain[j];
  }
  return 1;
}

/* The whole filter for coordinates that each decay at their own rate, and would reach the covariance
   `settled`. The readings of time t end at stops[t]. `lost` has room for n numbers. */
WIDEST_REGISTERS int filter(State s, Readings r, ptrdiff_t count, const double *times,
                            const int64_t *stops, const double *rates, const double *settled,
                            double *lost, double least) {
  const ptrdiff_t n = s.n;
  double *restrict P = s.P, length = 0;
  for (ptrdiff_t t = 0; t < count; t++) {
    if (t > 0) {
      if (times[t] - times[t - 1] != length) {
        length = times[t] - times[t - 1];
        for (ptrdiff_t i = 0; i < n; i++) lost[i] = -expm1(-rates[i] * length);
      }
      for (ptrdiff_t i = 0; i < n; i++) {
        s.x[i] *= 1 - lost[i];
        for (ptrdiff_t j = 0; j < n; j++)
          P[i * n + j] += (lost[i] + lost[j] - lost[i] * lost[j]) * (settled[i * n + j] - P[i * n + j]);
      }
    }
    if (!update(s, r, t ? stops[t - 1] : 0, stops[t], least)) return 0;
  }
  return 1;
}

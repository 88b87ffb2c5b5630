"""The true error of mlmc on the plate without steps, over 30 seeds."""

import numpy as np
from common import PLATE, plate_levels

import fem_spde as fs

RMSE, TRUTH = 1e-3, 0.8429  # extrapolated from six levels, and good to 2e-4
levels = plate_levels(None)
results = [fs.mlmc(PLATE, levels, fs.Maximum(), rmse=RMSE, seed=seed) for seed in range(30)]
seconds = [result.seconds for result in results]
print(f"seconds without meshing: median {np.median(seconds):.2f}, mean {np.mean(seconds):.2f}")
errors = np.array([result.estimate - TRUTH for result in results])
print(
    f"true rmse / asked: {np.sqrt(np.mean(errors**2)) / RMSE:.2f}, mean error {errors.mean():.1e}"
)
print("runs by their number of levels:", np.bincount([len(result.levels) for result in results]))

"""The Monte Carlo and multilevel estimators of E φ. adaptive.py has the main loop."""

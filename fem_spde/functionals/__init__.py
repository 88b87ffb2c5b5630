"""The functionals φ, a file for each. They take fields of shape (n, vertices) to n numbers."""

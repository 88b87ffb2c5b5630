"""Figures of problems, fields and estimates. matplotlib is imported only when one is drawn."""

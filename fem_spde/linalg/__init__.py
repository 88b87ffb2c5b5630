"""Linear algebra that knows no mesh."""

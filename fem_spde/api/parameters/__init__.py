"""Models with parameters: fitting them, derivatives by them, and their uncertainty."""

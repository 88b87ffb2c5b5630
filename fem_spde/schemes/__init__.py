"""How time passes: one interface, and a file for each scheme."""

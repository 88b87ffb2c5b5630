"""The treatment of time: one interface, and a folder for each kind of scheme."""

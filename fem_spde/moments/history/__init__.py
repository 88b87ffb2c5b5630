"""The methods that give the links of a law at several times."""

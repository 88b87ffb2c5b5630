"""The joint law of X at several times, as a Markov chain."""

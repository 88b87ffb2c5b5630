"""The probabilities of rare events, by importance sampling."""

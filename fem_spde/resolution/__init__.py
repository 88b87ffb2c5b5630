"""Tests for features of the data that a level misses although its neighbours agree with it."""

"""Generators of Markov chains, of which graph Laplacians are the symmetric case."""

"""Which permutations of the hidden types leave the likelihood unchanged, and the maps of the parameters
that go with them.
"""

"""Stores transition matrices, and solves the linear systems of a policy.

`system` states the equations, and `plan` chooses their solver. G is the transition matrix of a choice, beta
the discount factor, and P the states' transition matrix under given choice probabilities.

A speed-up that a module quotes is for one log-likelihood with its gradient, with two components, on one
thread of an x86 machine. It is the median ratio of CPU times over seven alternating rounds. A model that is
named, such as `dense(500)`, is from `benchmarks/large_cases.py`.
"""

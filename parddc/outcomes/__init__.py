"""Computes outcomes and counterfactuals, in the normalisation in which they are reported.

`Estimands` checks what the user asked for, and names its quantities. A `Reading` lists the models that they
need, and computes them from the solutions. `Quantities` does all of that for posterior draws. Each kind of
outcome has a file in `kinds`.
"""

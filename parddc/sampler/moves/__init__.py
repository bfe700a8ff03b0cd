"""The moves of a sweep. Each leaves the tempered posterior invariant and says whether it moved."""

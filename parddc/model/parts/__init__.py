"""The parts that a `Model` holds: its checked arrays, hidden types, measurements and nonlinear entries."""

"""State variables (discrete, continuous and covariates), and the numbering of their combinations."""

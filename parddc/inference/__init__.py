"""The logit fit, outcomes, diagnostics, and credible and identified sets."""

"""Replicas on ranks or threads, swaps and signals."""

"""What is computed about finished runs: comparisons, distances, costs and the outlines of sets."""

"""Proofs and counterexamples, from the step that `iterate` runs."""

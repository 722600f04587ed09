"""What must be checked before the rest is imported."""

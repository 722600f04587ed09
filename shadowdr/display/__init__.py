"""Tables, progress bars and typed numbers, for terminals and notebooks."""

"""The loops that repeat a scheme's step."""

"""Monotone operators. A set stands for its normal cone, and a function for its subdifferential."""

"""Named methods. Each returns a scheme for `iterate`; print one to see its formula."""

from discretizations.methods import douglas_rachford, shadow_dr

__all__ = ["douglas_rachford", "shadow_dr"]

"""Named methods. Each returns a scheme for `iterate`; print one to see its formula."""

from discretizations.named_methods import (
    admm,
    arrow_hurwicz,
    davis_yin,
    douglas_rachford,
    extragradient,
    forward_backward,
    forward_reflected_backward,
    inertial_dr,
    malitsky_tam,
    pdhg,
    projected_reflected_gradient,
    shadow_dr,
    shadow_dr_adaptive,
    shadow_dr_backtracking,
    shadow_pd,
    tseng,
)

__all__ = [
    "admm",
    "arrow_hurwicz",
    "davis_yin",
    "douglas_rachford",
    "extragradient",
    "forward_backward",
    "forward_reflected_backward",
    "inertial_dr",
    "malitsky_tam",
    "pdhg",
    "projected_reflected_gradient",
    "shadow_dr",
    "shadow_dr_adaptive",
    "shadow_dr_backtracking",
    "shadow_pd",
    "tseng",
]

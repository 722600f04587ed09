"""Numbers as a person types them, on the command line or in the explorer: 0.3, 1e-3 or 1/3."""

from fractions import Fraction


def read_number(text: str) -> float:
    """The value of a decimal or a fraction."""
    numerator, slash, denominator = text.partition("/")
    try:
        if slash:
            return float(numerator) / float(denominator)
        return float(text)
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"{text!r} is no number; give one such as 0.3 or 1/3.") from None


def write_number(value: float) -> str:
    """A short text that reads back as exactly this value."""
    decimal = repr(value).removesuffix(".0")
    fraction = Fraction(value).limit_denominator(1000)
    if len(decimal) > 12 and float(fraction) == value:
        return str(fraction)
    return decimal

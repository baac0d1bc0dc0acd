"""Format numbers so that both dollars and risks read well."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

#: Formats for a p-value, and for an upper limit on one.
PVALUE, BELOW = "p-value", "below"


def spec(scale: float, largest: float) -> str:
    """Choose a format that shows at least three digits of `scale`, a standard error say."""
    if not 0 < scale < math.inf:
        scale = largest if 0 < largest < math.inf else 1
    power = math.floor(math.log10(scale))
    decimals = 0 if power >= 5 else 2 if power >= 1 else 3 if power == 0 else max(4, 2 - power)
    too_wide = decimals > 7 or (largest >= 1 and math.log10(largest) + decimals >= 9)
    return ".3e" if too_wide else f".{decimals}f"


def shared_spec(errors: Iterable[float], values: Iterable[float]) -> str:
    """Choose one format for a table, from its typical standard error."""
    largest = max((abs(x) for x in values if math.isfinite(x)), default=1.0)
    typical = [x for x in errors if 1e-12 * largest < x < math.inf]
    return spec(float(np.median(typical)) if typical else largest, largest)


def show(value: float, format_spec: str) -> str:
    """Format a number, without a negative zero and without running wide."""
    if format_spec == PVALUE:
        return "< 0.001" if value < 0.001 else f"{value:.3f}"
    if format_spec == BELOW:
        return f"< {max(math.ceil(round(1000 * value, 9)), 1) / 1000:.3f}"
    text = format(value, format_spec)
    if len(text) > 11 and format_spec.endswith("f"):
        return format(value, ".3e")
    return text[1:] if text[0] == "-" and not text.strip("-0.") else text

"""What a summary says of an outcome that is 0 or 1: the events, and the crude risks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from attest._design.design import Design
from attest._report.facts import Facts
from attest._report.numbers import show

#: A table's words for the estimates of such an outcome.
RISKS = {"EY1": "Risk if treated", "EY0": "Risk if untreated"}
RISKS |= {x: f"Risk difference ({x})" for x in ("ATT", "ATE", "ATU", "ATO")}


def event_counts(design: Design) -> dict[str, float]:
    controls, treated = (int(design.y[arm].sum()) for arm in design.arms)
    return {"Treated events": treated, "Control events": controls} if design.is_binary else {}


def event_facts(parts: Sequence[Design]) -> Facts:
    """Count the events in each arm of some designs, before any adjustment."""
    y, w = (np.concatenate([getattr(x, name) for x in parts]) for name in ("y", "w"))
    if not (any(x.is_binary for x in parts) and np.isin(y, (0, 1)).all()):
        return []
    codes, levels = np.concatenate([x.codes for x in parts]), parts[0].levels
    arms = dict(enumerate(levels.labels)) if levels else {1: "treated", 0: "controls"}
    risks = np.bincount(codes, w * y) / np.bincount(codes, w)
    weighted = "weighted, " * (parts[0].weights is not None)
    lines = [
        f"{name}: {y[codes == k].sum():,.0f} of {np.sum(codes == k):,} ({weighted}{risks[k]:.1%})"
        for k, name in arms.items()
    ]
    facts = [("" if j else "Events", line) for j, line in enumerate(lines)]
    if not levels:
        facts.append(
            ("Crude difference", f"{show(risks[1] - risks[0], '.4f')}, with no adjustment")
        )
    return facts

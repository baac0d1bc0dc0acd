"""What to tell the user about one method's fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from attest._design.design import Design
from attest._diagnostics import cautions
from attest._diagnostics.combinations import one_armed_cells
from attest._diagnostics.first_stages import FirstStages
from attest._estimators.effect import ByProducts
from attest._estimators.methods import RAW, Method, Trait
from attest._inference.evaluation import TOO_LOCAL
from attest._messages import count, listing
from attest._results.findings import Caveats, Findings
from attest._solve.tape import Array

_FIXED_SPAN = (
    "Standard errors are those of the fixed-span statistic, since the exact derivative is "
    f"unstable, or gives one over {TOO_LOCAL} times as large. The usual cause is a model that is "
    "nearly flat, as in an experiment, where it overstates how much the estimate varies."
)


def caveats(first_stages: FirstStages, found: Findings, said: ByProducts) -> Caveats:
    design, method = first_stages.design, found.method
    notes, warnings = list(said.notes), list(said.warnings)
    for nuisance in design.regressors_used(method):
        remarks = design.remarks(nuisance)
        notes, warnings = remarks.notes + notes, remarks.warnings + warnings
    if said.without_step_one is not None:
        notes.append(_step_one_note(design, method, said.without_step_one))
    notes += variance_notes(found)
    warnings += [found.no_error] if found.no_error else []
    overlap = cautions.extrapolation(first_stages, method)
    if found.weights is not None and method != RAW:
        overlap += cautions.poor_overlap(design, found.weights)
    return Caveats(list(dict.fromkeys(notes)), list(dict.fromkeys(warnings)), overlap)


def variance_notes(found: Findings) -> list[str]:
    notes, root = list[str](), found.root
    if found.no_error:
        return notes
    if found.estimate.span_is_fixed and found.variance.uses_influence:
        notes.append(_FIXED_SPAN)
    if root.n_failed:
        notes.append(
            f"{root.n_failed} of the jackknife's {count(root.n_refits, 'refit')} failed, and "
            "kept their first-order value, so the standard error may be too small."
        )
    return notes


def _step_one_note(design: Design, method: Method, witnesses: Array) -> str:
    cells = one_armed_cells(design, design.regressors_used(method), witnesses)
    reason = cells or "the arms can be told apart in some corner of the data"
    kept = "doubly robust and sample-bounded" if method.has(Trait.BOUNDED) else "doubly robust"
    return (
        f"Step 1, which only refines efficiency, has no solution and is left out: {reason}. "
        f"The estimate is still {kept}, but it is not intrinsically efficient here."
    )


def announce(rows: Mapping[Any, Caveats]) -> None:
    """Give each warning once, and only the first on overlap: their figures differ by row."""
    merged = Caveats.merged(rows)
    warned = {key: x.overlap_warnings for key, x in rows.items() if x.overlap_warnings}
    shown = next((texts[0] for texts in warned.values()), None)
    others = [key for key, texts in warned.items() if shown not in texts]
    likewise = f" Likewise for {listing(others)}." if others else ""
    replace(merged, overlap_warnings=merged.overlap_warnings[:1]).announce(likewise)

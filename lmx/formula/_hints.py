"""What to say of a function that formulas do not have. A wrong guess would lead to a wrong model."""

import difflib
from collections.abc import Collection

_SPLINE = "Use a spline, such as ns(x, 4)."
_STRUCTURE = "Pass a structure as correlation=, or use mmrm."
_ELSEWHERE = {
    "Error": "Write each stratum as a random term, such as (1 | block / plot), and use ems_anova or lmer.",
    **dict.fromkeys(("s", "te", "lo", "rcs", "cr", "pspline"), _SPLINE),
    **dict.fromkeys(("us", "ar1", "cs", "toep"), _STRUCTURE),
    "Surv": "lmx has no survival models.",
    "Q": "Put an unusual column name in `backticks`.",
    "center": "Write scale(x, scale = FALSE).",
    "standardize": "Write scale(x).",
    "Treatment": "Write relevel(f, ref = 'level').",
    "ln": "Write log(x).",
    "is.na": "Rows with a missing value are dropped. Make the indicator a column of the data.",
}


def function_hint(name: str, known: Collection[str]) -> str:
    """A sentence. Only a slip of the fingers gets a guess: another case, swapped letters, or one letter of many."""
    if name in _ELSEWHERE:
        return _ELSEWHERE[name]
    for other in known:
        is_shuffled = sorted(other.lower()) == sorted(name.lower()) and len(name) > 1
        if is_shuffled or other == f"np.{name}":
            return f"Did you mean '{other}'?"
    longer = [other for other in known if len(other) > 5 and not other.startswith("np.")]
    close = difflib.get_close_matches(name, longer, n=1, cutoff=0.9)
    return f"Did you mean '{close[0]}'?" if close else "The manual's page on formulas lists them."

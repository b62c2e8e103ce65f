"""Rewrite the library's messages for the command line, with flags in place of Python's argument names."""

import re

_FLAGS = {
    **{x: f"--{x.replace('_', '-')}" for x in ("time_unit", "radius_unit", "frame_rate", "max_time", "size_error")},
    **{x: f"--{x.replace('_', '-')}-um" for x in ("pixel_size", "r_eq", "r_max")},
    **{"num_simulations": "--simulations", "num_samples": "--samples", "num_evaluations": "--designs"},
}
_PHRASES = [
    (r"Use with_surrogate or RBFSurrogate", "Use --simulations or --budget"),
    (r" Raise num_(rounds|nuisance|inner|steps)\.", ""),
    (r"\bmethod='(\w+)'", r"--method \1"),
    (r"\b(time|radius|stretch)=(?=[\s.,]|$)", r"--\1"),
    (r"\bbudget=(?=\d)", "--budget "),
    (r"\bRaise budget\b", "Raise --budget"),
    (r"\bworkers=N\b", "--workers"),
]


def with_flags(message: object) -> str:
    """Replace the argument names in ``message`` with the matching flags.

    A name is replaced only where it is used as an argument, so that a column called r_eq keeps its name.
    """
    text = str(message)
    for pattern, replacement in _PHRASES:
        text = re.sub(pattern, replacement, text)
    for name, flag in _FLAGS.items():
        text = re.sub(rf"(?<![\w'./]){name}=(?=[\d'])", f"{flag} ", text)
        alone = r"(?=[\s.,])" if name.startswith("num_") else r"(?= must| is a)"
        text = re.sub(rf"(?<![\w'./]){name}(=(?=[\s.,;]|$)|{alone})", flag, text)
    return text

"""Regular expressions for the names of columns and variables. They match names in lower case, without units."""

import re

_FORM = r"(?:[\W_]*+(?:\d++|all|list|exp|data|new|vec|cell|array|arr|s))*"
_SCALED = (
    r"non[\W_]?dim|dimensionless|norm|star(?!t)|\*|∗|scaled|(?<![a-z])nd(?![a-z])|/\s*r[\W_]*(max|0)|/\s*t[\W_]*[c0]"
)
TIME = rf"t{_FORM}|.*(time|zeit|temps|tiempo).*"
DIAMETER = rf".*(diam|diám|durchmesser).*|dia{_FORM}"
RADIUS = rf"r[\W_]*(t|b|oft|bubble|shot[\W_]*\d+)?{_FORM}|.*(radi|rayon).*|rad|shot[\W_]*\d+|{DIAMETER}"
LIKELY_DIAMETER = rf"(d|ø|⌀)[\W_]*(t|b|bubble)?{_FORM}|.*(feret|width|height|major|minor).*"
NOT_A_RADIUS = r"max|eq|inf|err|std|sigma|stats|uncert|^[xy]$|cent"
SHOT = r"(shot|run|trial|experiment|bubble|test)[\W_]*(id|no|number|name)?|id"
MAXIMUM = rf"(all_?)?r[\W_]*max{_FORM}|max(imum)?[\W_]*radius"
EQUILIBRIUM = rf"r[\W_]*(eq|inf){_FORM}|equilibrium([\W_]*radius)?"
STRETCH = rf"(lambda|λ|l)[\W_]*max{_FORM}|(lambda|λ){_FORM}|(max[\W_]*)?stretch([\W_]*(max|ratio))?{_FORM}"
MEAN = r"[\W_]*(mean|avg)"


def is_scaled(name: str) -> bool:
    """Whether the name says that a quantity has no dimensions, as ``R*``, ``t_nondim`` and ``R/Rmax`` do."""
    return bool(re.search(_SCALED, name.lower()))


def is_named(name: str, pattern: str) -> bool:
    """Whether ``name`` matches ``pattern``, ignoring marks of scaling or shifting, and not ``NOT_A_RADIUS``."""
    bare = re.sub(rf"({_SCALED})(ali[sz]ed|ensional(i[sz]ed)?)?|shift(ed)?|\(\s*\)", "", name).strip(" _")
    return bool(re.fullmatch(pattern, bare)) and not re.search(NOT_A_RADIUS, bare)


def is_diameter(name: str) -> bool:
    """Whether ``name`` says that a column is a diameter."""
    return bool(re.fullmatch(DIAMETER, name))

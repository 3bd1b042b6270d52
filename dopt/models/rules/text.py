"""An expression as a formula that a person reads."""

import keyword

from dopt.models.calendar.parts import PARTS
from dopt.models.rules.expressions import TABLES, Expression
from dopt.models.rules.functions import COMPARISONS

_BINDING = {"if": 0, "or": 1, "and": 2, "not": 3, "+": 5, "-": 5, "*": 6, "/": 6, "%": 6, "negative": 7, "**": 8}
_BINDING |= dict.fromkeys(COMPARISONS, 4)
_TIGHTEST = 9
_MOST_SHOWN = 8


def digits(value: float) -> str:
    return f"{value:.12g}"


def quoted(name: str) -> str:
    is_plain = name.isidentifier() and not keyword.iskeyword(name) and name != "then"
    return name if is_plain else "`" + name.replace("`", "``") + "`"


def quoted_label(label: object) -> str:
    return digits(label) if isinstance(label, float) else repr(label)


def share_in_words(share: float) -> str:
    """It says 100% only of all."""
    return "100%" if share == 1 else f"{min(share, 0.999):.1%}"


def as_text(expression: Expression, binding: int = 0) -> str:
    """In brackets, if it binds less tightly than its place needs."""
    text = _bare(expression)
    return f"({text})" if _BINDING.get(expression.operation, _TIGHTEST) < binding else text


def _bare(expression: Expression) -> str:
    operation, arguments, data = expression.operation, expression.arguments, expression.data
    own = _BINDING.get(operation, _TIGHTEST)
    if operation == "column":
        return quoted(data)
    if operation == "relabel":
        return as_text(arguments[0])
    if operation == "number":
        return data[1] or digits(data[0])
    if operation == "=" and arguments[1].operation in TABLES:
        return _dependence(*arguments)
    if operation == "if":
        return f"if {as_text(arguments[0], 1)} then {as_text(arguments[1], 1)}"
    if operation in ("and", "or"):
        return _membership(expression) or f" {operation} ".join(as_text(part, own) for part in arguments)
    if operation in ("not", "negative"):
        return ("not " if operation == "not" else "-") + as_text(arguments[0], own)
    if operation in _BINDING:
        regroups = operation == "*" and arguments[1].operation in ("*", "/")
        left, right = as_text(arguments[0], own + (operation == "**")), as_text(arguments[1], own + (not regroups))
        return f"{left} {operation} {right}"
    zone = [repr(data)] if operation in PARTS and data not in (None, "UTC") else []
    return f"{operation}({', '.join([*map(as_text, arguments), *zone])})"


def _dependence(target: Expression, table: Expression) -> str:
    text = f"{', '.join(map(as_text, table.arguments))} -> {as_text(target)}"
    if table.operation == "ranges":
        starts = list(map(digits, table.data[0]))
        return f"{text} (it changes at {', '.join(starts[:_MOST_SHOWN])}{', …' * (len(starts) > _MOST_SHOWN)})"
    return f"{text} (on a curve)" if table.operation == "curve" else text


def _membership(expression: Expression) -> str | None:
    """If it compares one thing with each of some constants."""
    operation, word = ("=", "in") if expression.operation == "or" else ("!=", "not in")
    parts = expression.arguments
    if any(part.operation != operation or part.arguments[1].operation != "number" for part in parts):
        return None
    subjects = {as_text(part.arguments[0], _BINDING[operation]) for part in parts}
    members = ", ".join(as_text(part.arguments[1]) for part in parts)
    return f"{subjects.pop()} {word} ({members})" if len(subjects) == 1 else None

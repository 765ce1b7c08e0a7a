"""The small faults that can be planted in a file's functions."""

import ast
from collections import Counter
from copy import copy
from hashlib import sha256
from typing import NamedTuple

_PAIRS = [
    (ast.Lt, ast.LtE),
    (ast.Gt, ast.GtE),
    (ast.Eq, ast.NotEq),
    (ast.In, ast.NotIn),
    (ast.Is, ast.IsNot),
    (ast.Add, ast.Sub),
    (ast.BitAnd, ast.BitOr),
    ("min", "max"),
    ("any", "all"),
]
_OTHER = dict(_PAIRS) | {b: a for a, b in _PAIRS}


class Mutant(NamedTuple):
    name: str  # has no line number, so it outlasts edits elsewhere
    path: str
    line: int  # on which its statement begins
    span: tuple[int, int]  # in bytes
    text: str

    def planted_in(self, source):
        start, end = self.span
        return source[:start] + self.text.encode() + source[end:]


def mutants_of(path, source):
    starts, seen = [0, 0], Counter()
    for line in source.splitlines(keepends=True):
        starts.append(starts[-1] + len(line))
    for function, statement, node in _walk(ast.parse(source), None, None):
        for old, new in _changes(node):
            span = starts[old.lineno] + old.col_offset, starts[old.end_lineno] + old.end_col_offset
            name = f"{path} {function}: `{ast.unparse(old)}` to `{ast.unparse(new)}`"
            seen[name] += 1
            name += f" ({seen[name]})" if seen[name] > 1 else ""
            text = ast.unparse(new) if isinstance(new, ast.stmt) else f"({ast.unparse(new)})"
            yield Mutant(name, path, statement.lineno, span, text)


def shuffled(mutants, seed):
    """Adding or removing some mutants leaves the others in the same order."""
    return sorted(mutants, key=lambda each: sha256(f"{seed} {each.name}".encode()).digest())


def _walk(node, function, statement):
    """Each node in a function's body, but for types and the wording of messages."""
    if isinstance(node, ast.JoinedStr | ast.Raise | ast.pattern):
        return
    if isinstance(node, ast.FunctionDef):
        function, children = node.name, node.body
    elif isinstance(node, ast.AnnAssign):
        children = [node.value] if node.value else []
    elif isinstance(node, ast.Call) and getattr(node.func, "id", None) == "isinstance":
        children = node.args[:1]
    else:
        children = ast.iter_child_nodes(node)
    statement = node if isinstance(node, ast.stmt) else statement
    if function:
        yield function, statement, node
    for child in children:
        yield from _walk(child, function, statement)


def _changes(node):
    """Each is the node that goes, and what takes its place."""
    match node:
        case ast.Compare(ops=ops):
            for at, op in enumerate(ops):
                yield node, _with(node, ops=[*ops[:at], _OTHER[type(op)](), *ops[at + 1 :]])
        case ast.BinOp(op=op) if type(op) in _OTHER:
            yield node, _with(node, op=_OTHER[type(op)]())
        case ast.BoolOp(values=values):
            for at in range(len(values)):
                yield node, _with(node, values=values[:at] + values[at + 1 :])
        case ast.UnaryOp(op=ast.Not() | ast.Invert()):
            yield node, node.operand
        case ast.If(test=test) | ast.IfExp(test=test) | ast.comprehension(ifs=[test]):
            for always in (True, False):
                yield test, _forced(test, always)
        case ast.Name(id=name) if name in _OTHER:
            yield node, ast.Name(_OTHER[name])
        case ast.Constant(value=bool() as value):
            yield node, ast.Constant(not value)
        case ast.Constant(value=int() as value):
            yield node, ast.Constant(value + 1)
        case ast.Expr(value=ast.Call()) | ast.AugAssign() | ast.Delete():
            yield node, ast.Pass()
        case ast.Assign(targets=[ast.Attribute() | ast.Subscript()]):
            yield node, ast.Pass()


def _forced(test, always):
    """A test that binds a name is still evaluated, or the fault would only be a crash."""
    if any(isinstance(each, ast.NamedExpr) for each in ast.walk(test)):
        return ast.BoolOp(ast.Or() if always else ast.And(), [test, ast.Constant(always)])
    return ast.Constant(always)


def _with(node, **fields):
    changed = copy(node)
    vars(changed).update(fields)
    return changed

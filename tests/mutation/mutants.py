"""Lists the small changes that can be made to the core, and applies one of them."""

import ast
import copy
import hashlib
from collections import Counter
from typing import NamedTuple

from tests.support.boards import ROOT

CORE = ROOT / "daemon/vregd/core"


def _both_ways(*pairs):
    return dict(pairs) | {second: first for first, second in pairs}


OPERATORS = _both_ways(
    *((ast.Lt, ast.LtE), (ast.Gt, ast.GtE), (ast.Eq, ast.NotEq), (ast.Is, ast.IsNot)),
    *((ast.In, ast.NotIn), (ast.And, ast.Or), (ast.Add, ast.Sub), (ast.Mult, ast.Div)),
)
FUNCTIONS = _both_ways(("min", "max"), ("any", "all"))


class Mutant(NamedTuple):
    file: str
    function: str
    old: ast.AST
    new: ast.AST
    lines: range  # a test that runs none of these cannot notice it
    repeat: int  # tells equal changes in one function apart

    @property
    def name(self):
        """It stays the same when other code changes, and so does a sample that is drawn by it."""
        change = self.file, self.function, ast.unparse(self.old), ast.unparse(self.new), self.repeat
        return hashlib.sha256(repr(change).encode()).hexdigest()[:8]

    def __str__(self):
        old, new = ast.unparse(self.old), ast.unparse(self.new)
        return f"{self.name} {self.file}:{self.old.lineno} {self.function}: {old} => {new}"

    def source(self):
        old, lines = self.old, (CORE / self.file).read_bytes().splitlines(keepends=True)
        before = b"".join(lines[: old.lineno - 1]) + lines[old.lineno - 1][: old.col_offset]
        after = lines[old.end_lineno - 1][old.end_col_offset :] + b"".join(lines[old.end_lineno :])
        new = ast.unparse(self.new)
        return before + (f"({new})" if isinstance(old, ast.expr) else new).encode() + after


def _altered(node, **fields):
    new = copy.copy(node)
    vars(new).update(fields)
    return new


def _changes(node):
    """Each node to replace, with its replacement."""
    match node:
        case ast.Compare(ops=ops):
            for n, op in enumerate(ops):
                yield node, _altered(node, ops=[*ops[:n], OPERATORS[type(op)](), *ops[n + 1 :]])
        case ast.BoolOp(op=op, values=values):
            yield node, _altered(node, op=OPERATORS[type(op)]())
            for n in range(len(values)):
                yield node, _altered(node, values=values[:n] + values[n + 1 :])
        case ast.BinOp(op=op) if type(op) in OPERATORS:
            yield node, _altered(node, op=OPERATORS[type(op)]())
        case ast.UnaryOp(op=ast.Not() | ast.USub(), operand=operand):
            yield node, operand
        case ast.Constant(value=bool(value)):
            yield node, ast.Constant(not value)
        case ast.Constant(value=int(value) | float(value)):
            yield node, ast.Constant(value + 1)
        case ast.Call(func=ast.Name(id=name)) if name in FUNCTIONS:
            yield node, _altered(node, func=ast.Name(FUNCTIONS[name]))
        case ast.If(test=test) | ast.IfExp(test=test) if not isinstance(test, ast.UnaryOp):
            yield test, ast.UnaryOp(ast.Not(), test)
        case ast.Expr(value=ast.Call()) | ast.AugAssign():
            yield node, ast.Pass()
        case ast.Assign(targets=[target, *_]) if "." in ast.unparse(target):
            yield node, ast.Pass()


def _visit(node, function="", lines=None):
    """Only what runs inside functions, less the assertions."""
    if isinstance(node, ast.FunctionDef):
        for statement in node.body:
            yield from _visit(statement, f"{function}.{node.name}".lstrip("."))
    elif not isinstance(node, ast.Assert):
        if function and isinstance(node, ast.stmt):
            lines = range(node.lineno, getattr(node, "test", node).end_lineno + 1)
        if function:
            yield from ((function, old, new, lines) for old, new in _changes(node))
        for child in ast.iter_child_nodes(node):
            yield from _visit(child, function, lines)


def everything():
    for path in sorted(CORE.glob("*.py")):
        seen = Counter()
        for function, old, new, lines in _visit(ast.parse(path.read_text())):
            seen[change := (function, ast.unparse(old), ast.unparse(new))] += 1
            yield Mutant(path.name, function, old, new, lines, seen[change])

"""Build the syntax tree from tokens, with R's precedence of operators."""

from mssm_dist.errors import InputError
from mssm_dist.formula.limits import MAX_LENGTH, MAX_NESTING
from mssm_dist.formula.syntax import (
    KEYWORDS,
    Argument,
    Call,
    Chain,
    Group,
    Name,
    Node,
    Prefix,
    children,
    number_constant,
    string_constant,
)
from mssm_dist.formula.tokens import Token, syntax_error, tokenize

_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SPECIAL, _COLON, _SIGN, _POWER = range(1, 11)
_PREFIX = {"!": _NOT, "+": _SIGN, "-": _SIGN}
_INFIX = {
    **dict.fromkeys(["|", "||"], _OR),
    "&": _AND,
    **dict.fromkeys(["<", "<=", ">", ">=", "==", "!="], _COMPARISON),
    **dict.fromkeys(["+", "-"], _SUM),
    **dict.fromkeys(["*", "/"], _PRODUCT),
    **dict.fromkeys(["%%", "%/%", "%in%"], _SPECIAL),
    ":": _COLON,
    "^": _POWER,
}


def parse_sides(text: str) -> tuple[Node | None, Node]:
    """The trees to the left and the right of the tilde."""
    parser = _Parser(text, MAX_LENGTH)
    left = None if parser.at("~") else parser.tree()
    parser.expect("~", "'~', as in 'y ~ s(x)'")
    right = parser.tree()
    parser.expect_end()
    return left, right


def parse_tree(text: str, max_length: int) -> Node:
    """The tree of a text without a tilde."""
    parser = _Parser(text, max_length)
    tree = parser.tree()
    parser.expect_end()
    return tree


def _too_deep() -> InputError:
    return InputError(
        f"The formula nests brackets and operators more than {MAX_NESTING} deep. "
        "Compute the inner part as a column of the data."
    )


class _Parser:
    """Precedence climbing over the tokens of one text."""

    def __init__(self, text: str, max_length: int) -> None:
        if not isinstance(text, str):
            raise InputError(f"A formula is text such as 'y ~ s(x)', not {type(text).__name__}.")
        if len(text) > max_length:
            raise InputError(
                f"The formula has {len(text):,} characters, and the limit is {max_length:,}. "
                "Use fewer terms or shorter column names."
            )
        self._text = text
        self._tokens = list(tokenize(text))
        self._index = 0

    def tree(self) -> Node:
        tree = self._operation(_OR, depth=0)
        # Each later operator nests the first operand deeper, which the descent does not count.
        level = [tree]
        for _ in range(MAX_NESTING + 1):
            level = [child for node in level for child in children(node)]
        if level:
            raise _too_deep()
        return tree

    def at(self, symbol: str, ahead: int = 0) -> bool:
        token = self._tokens[self._index + ahead]
        return token.kind == "symbol" and token.value == symbol

    def expect(self, symbol: str, description: str) -> None:
        if not self._accept(symbol):
            raise self._unexpected(description)

    def expect_end(self) -> None:
        if self._next.kind != "end":
            raise self._unexpected("an operator such as '+', or the end")

    @property
    def _next(self) -> Token:
        return self._tokens[self._index]

    def _take(self) -> Token:
        self._index += 1
        return self._tokens[self._index - 1]

    def _accept(self, symbol: str) -> bool:
        found = self.at(symbol)
        self._index += found
        return found

    def _unexpected(self, expected: str) -> InputError:
        token = self._next
        found = "the end" if token.kind == "end" else repr(self._text[token.start : token.stop])
        return syntax_error(self._text, token.start, f"expected {expected}, but found {found}.")

    def _precedence(self) -> int:
        return _INFIX.get(self._next.value, 0) if self._next.kind == "symbol" else 0

    def _operation(self, weakest: int, depth: int) -> Node:
        """An operand, and all that follows it through operators at least as tight as `weakest`."""
        if depth > MAX_NESTING:
            raise _too_deep()
        node = self._operand(depth + 1)
        while (precedence := self._precedence()) >= weakest:
            operands, operators = [node], list[str]()
            while self._precedence() == precedence:
                if operators and precedence == _COMPARISON:
                    raise self._unexpected("'&' or '|' between two comparisons")
                operators.append(self._take().value)
                # Powers associate to the right, and all else to the left.
                operands.append(self._operation(min(precedence + 1, _POWER), depth + 1))
            node = Chain(tuple(operands), tuple(operators))
        return node

    def _operand(self, depth: int) -> Node:
        token = self._next
        if self._accept("("):
            return self._parenthesized(depth)
        if token.kind == "end" or (token.kind == "symbol" and token.value not in _PREFIX):
            raise self._unexpected("a name, a number or '('")
        self._take()
        if token.kind == "symbol":
            return Prefix(token.value, self._operation(_PREFIX[token.value], depth))
        if token.kind == "number":
            return number_constant(token.value)
        if token.kind == "string":
            return string_constant(token.value)
        if token.kind == "name" and token.value in KEYWORDS:
            return KEYWORDS[token.value]
        if self._accept("("):
            return Call(token.value, () if self._accept(")") else self._arguments(depth))
        return Name(token.value, backticked=token.kind == "backticked")

    def _parenthesized(self, depth: int) -> Node:
        """A group, or a Python tuple, which stands for R's c()."""
        first = self._operation(_OR, depth)
        if self._accept(","):
            rest = () if self._accept(")") else self._arguments(depth)
            return Call("c", (Argument(None, first), *rest))
        self.expect(")", "')'")
        return Group(first)

    def _arguments(self, depth: int) -> tuple[Argument, ...]:
        arguments = [self._argument(depth)]
        while self._accept(","):
            arguments.append(self._argument(depth))
        self.expect(")", "',' or ')'")
        return tuple(arguments)

    def _argument(self, depth: int) -> Argument:
        name = None
        if self._next.kind not in ("symbol", "number", "end") and self.at("=", ahead=1):
            name = self._take().value or None
            self._take()
        return Argument(name, self._operation(_OR, depth))

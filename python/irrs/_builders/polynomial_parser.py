"""Parses and expands a polynomial such as "2*x^2*y - 3*(x - 1)", without executing any code."""

import math
import re
from collections import defaultdict
from typing import NamedTuple

from irrs._model.polynomial import Terms
from irrs._runtime.errors import InputError

MAX_DEGREE = 10_000
MAX_NESTING_DEPTH = 50
# The maximum number of variable occurrences that the multiplications of one expansion may produce.
MAX_OPERATIONS = 10_000_000

_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\w+|\*\*|\S")


class _Token(NamedTuple):
    text: str
    offset: int


class _Parser:
    """A recursive descent parser for sums, products, powers and parentheses."""

    def __init__(self, text: str) -> None:
        tokens = [_Token(match[0], match.start()) for match in _TOKEN.finditer(text)]
        # A stack with the next token on top. The empty token marks the end of the input.
        self.tokens = [_Token("", len(text)), *reversed(tokens)]
        self.operation_count = 0

    def make_error(self, reason: str) -> InputError:
        return InputError(f"polynomial, column {self.tokens[-1].offset + 1}: {reason}")

    def make_syntax_error(self, expected: str) -> InputError:
        return self.make_error(f"expected {expected}, found {self.tokens[-1].text or 'the end'!r}")

    def accept_token(self, *candidates: str) -> str | None:
        return self.tokens.pop().text if self.tokens[-1].text in candidates else None

    def multiply(self, left: Terms, right: Terms) -> Terms:
        degree = sum(max(map(len, operand)) for operand in (left, right))
        self.operation_count += len(left) * len(right) * (degree + 10)
        if self.operation_count > MAX_OPERATIONS or degree > MAX_DEGREE:
            raise self.make_error(
                f"the expansion exceeds the size limit (degree {MAX_DEGREE:,} or "
                f"{MAX_OPERATIONS:,} operations); pass the terms as a mapping"
            )
        product: Terms = defaultdict(float)
        for left_monomial, left_coefficient in left.items():
            for right_monomial, right_coefficient in right.items():
                product[tuple(sorted(left_monomial + right_monomial))] += (
                    left_coefficient * right_coefficient
                )
        return product

    def parse_sum(self, depth: int) -> Terms:
        if depth > MAX_NESTING_DEPTH:
            raise self.make_error(
                f"the nesting depth of parentheses exceeds the limit of {MAX_NESTING_DEPTH}"
            )
        total: Terms = defaultdict(float)
        while not total or self.tokens[-1].text in ("+", "-"):
            for monomial, coefficient in self.parse_product(depth).items():
                total[monomial] += coefficient
        return total

    def parse_product(self, depth: int) -> Terms:
        product = self.parse_power(depth)
        while operator := self.accept_token("*", "/"):
            factor = self.parse_power(depth)
            if operator == "/":
                if list(factor) != [()] or factor[()] == 0:
                    raise self.make_error("a divisor must be a nonzero number")
                factor = {(): 1 / factor[()]}
            product = self.multiply(product, factor)
        return product

    def parse_power(self, depth: int) -> Terms:
        sign = 1.0
        while operator := self.accept_token("+", "-"):
            sign *= -1 if operator == "-" else 1
        base = self.parse_atom(depth)
        exponent = 1
        if self.accept_token("^", "**"):
            if not re.fullmatch("[0-9]{1,4}", self.tokens[-1].text):
                raise self.make_syntax_error(f"an integer exponent below {MAX_DEGREE:,}")
            exponent = int(self.tokens.pop().text)
        result: Terms = {(): sign}
        for bit in f"{exponent:b}"[::-1]:
            result = self.multiply(result, base) if bit == "1" else result
            exponent //= 2
            base = self.multiply(base, base) if exponent else base
        return result

    def parse_atom(self, depth: int) -> Terms:
        if self.accept_token("("):
            terms = self.parse_sum(depth + 1)
            if not self.accept_token(")"):
                raise self.make_syntax_error("an operator or ')'")
            return terms
        token = self.tokens[-1].text
        if token.isidentifier():
            return {(self.tokens.pop().text,): 1.0}
        if not re.match(r"\.?\d", token) or not math.isfinite(float(token)):
            raise self.make_syntax_error("a finite number, a variable or '('")
        return {(): float(self.tokens.pop().text)}


def expand_polynomial(text: str) -> Terms:
    parser = _Parser(text)
    terms = parser.parse_sum(0)
    if len(parser.tokens) > 1:
        raise parser.make_syntax_error("+, -, *, / or ^")
    return dict(terms)

"""Collects measurements, and prints their medians as Markdown."""

import statistics
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")


def alternate(contenders: Sequence[T], rounds: int) -> Iterator[T]:
    """Yields each contender once a round, with another going first each time."""
    for n in range(rounds):
        for i in range(len(contenders)):
            yield contenders[(n + i) % len(contenders)]


def figure(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"\n{title}\n")
    for cells in (header, ["---", *["---:"] * (len(header) - 1)], *rows):
        print(f"| {' | '.join(cells)} |", flush=True)


class Samples:
    """Measurements by row and contender. Each is shown on standard error as it comes."""

    def __init__(self) -> None:
        self.rows: dict[str, dict[str, list[float]]] = {}

    def add(self, row: str, contender: str, value: float) -> None:
        self.rows.setdefault(row, {}).setdefault(contender, []).append(value)
        print(f"  {row}, {contender}: {figure(value)}", file=sys.stderr, flush=True)

    def median(self, row: str, contender: str) -> float | None:
        values = self.rows[row].get(contender)
        return statistics.median(values) if values else None

    def ratio(self, row: str, contender: str, baselines: Sequence[str]) -> float | None:
        """Returns the contender's median over the highest of the baselines'."""
        value, best = self.median(row, contender), max((self.median(row, b) or 0 for b in baselines), default=0)
        return value / best if value and best else None

    def cells(self, row: str, contenders: Sequence[str]) -> list[str]:
        return [row, *(figure(self.median(row, contender)) for contender in contenders)]

    def print(self, title: str, contenders: Sequence[str], ratios: Sequence[tuple[str, str]]) -> None:
        """Prints a column for each contender, and one for each pair in ratios."""
        if self.rows:
            print_table(title, ["", *contenders, *(f"{a} / {b}" for a, b in ratios)],
                        (self.cells(row, contenders) + [figure(self.ratio(row, a, [b])) for a, b in ratios] for row in self.rows))

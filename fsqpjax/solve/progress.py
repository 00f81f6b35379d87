"""Watching a solve from the terminal."""

import sys
from dataclasses import dataclass

from fsqpjax.model.solution import Iterate

WIDTH = 30


@dataclass(frozen=True)
class ProgressBar:
    total: int

    def show(self, done: int, *, last: bool = False) -> None:
        bar = "#" * (WIDTH * done // self.total)
        end = "\n" if last or done >= self.total else ""
        text = f"\r[{bar:<{WIDTH}}] {done}/{self.total} solves"
        print(text, end=end, file=sys.stderr, flush=True)


def log(iterate: Iterate) -> None:
    """Print a line for each iteration. Pass it as `callback=fq.log`."""
    if iterate.iteration == 0:
        print(f"{'iter':>5} {'objective':>17} {'violation':>10} {'optimality':>10}")
    print(
        f"{iterate.iteration:5d} {iterate.fun:17.9e} {iterate.violation:10.2e} "
        f"{iterate.optimality:10.2e}"
    )

"""Runs the entrants of a case in turn, round after round."""

import statistics
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Callable, Optional

from .process import Failure, measure


@dataclass
class Entrant:
    name: str
    command: list
    folder: Path
    variables: dict
    is_dunlin: bool
    # Neither of these is timed.
    before: list = field(default_factory=list)
    verify: Optional[Callable] = None
    copies: int = 1
    # For one that is too slow for the case's own number.
    rounds: Optional[int] = None
    samples: list = field(default_factory=list)

    def run(self):
        try:
            for step in self.before:
                step()
            sample = measure(self.command, self.folder, self.variables, self.copies)
            self.verify()
        except Failure as failure:
            raise Failure(f"{self.name}: {failure}") from failure
        return sample

    def already_run(self):
        """Does the work once, so that every round finds nothing to do."""
        self.run()
        self.before = []
        return self

    @property
    def seconds(self):
        return statistics.median(sample.seconds for sample in self.samples)

    @property
    def megabytes(self):
        return max(sample.megabytes for sample in self.samples)


@dataclass
class Target:
    what: str
    figure: Callable
    at_most: float
    unit: str = ""


@dataclass
class Case:
    title: str
    entrants: list
    rounds: int
    targets: list


def race(name, case, rounds):
    count = len(case.entrants)
    for number in range(rounds or case.rounds):
        print(f"{name}: round {number + 1}", file=sys.stderr)
        # Each round starts with a different entrant.
        for place in range(count):
            entrant = case.entrants[(number + place) % count]
            if number < (rounds or entrant.rounds or case.rounds):
                entrant.samples.append(entrant.run())
    return case

"""Looks for the usual causes of a wrong run, in a loop or a model. A look costs time, so it picks the steps."""

from collections.abc import Iterator

import torch

from ..common.group import Group
from ..langevin import warmup
from ..langevin.slots import Describe
from . import head
from .gradients import Secant, Sizes
from .members import Finding, Observed, members_of
from .trends import Collapse, Drift

# Steps between the checks that wait for an accelerator.
CHECK_EVERY = 100
# Counted from the start of sampling: the checks after which every gradient is looked at, and the head's last one.
_WATCHED_CHECKS, _HEAD_CHECKS = 4, 32
# A hierarchy is written by hand, so it has few tensors. Its descent is looked at after every so many steps.
_FEW_TENSORS, _COLLAPSE_EVERY = 32, 25
# The steps at which the descent's weights and gradients are copied.
_SECANT_STEPS = range(0, 500, 10)


class Causes:
    """A run that is resumed has no start to compare with, and goes without the signs that need one."""

    def __init__(self) -> None:
        self._checks = 0
        self._drift, self._sizes = Drift(), Sizes()
        self._head: head.Head | None = None
        self._secant: Secant | None = None
        self._collapse: Collapse | None = None

    def observe(self, groups: list[Group], step: int) -> None:
        """Before a step's move. It waits for no device."""
        if not step and groups[0]["warmup"]:
            self._begin(members_of(groups))
        for_head = self._head is not None and (step < head.FIRST_STEPS or ~step % CHECK_EVERY < head.LATER_STEPS)
        for_collapse = self._collapse is not None and not step % _COLLAPSE_EVERY
        for_secant = self._secant is not None and step in _SECANT_STEPS
        for_sizes = 0 < self._checks <= _WATCHED_CHECKS
        if not (for_head or for_collapse or for_secant or for_sizes) or not (members := members_of(groups)):
            return
        with torch.no_grad():
            if for_head and self._head is not None:
                self._head.record(members[-1], self._head.first if step < head.FIRST_STEPS else self._head.latest)
            if for_collapse and self._collapse is not None:
                self._collapse.record(members)
            if for_secant and self._secant is not None:
                self._secant.record_point(members)
            if for_sizes:
                self._sizes.record(members)
                if self._secant is not None:
                    self._secant.record_noise(members)

    @torch.no_grad()
    def _begin(self, members: list[Observed]) -> None:
        self._head = head.Head()
        self._secant = Secant(members) if members and Secant.suits(members) else None
        self._collapse = Collapse() if 1 < len(members) <= _FEW_TENSORS else None

    @torch.no_grad()
    def check_descent(self, groups: list[Group], describe: Describe) -> list[Finding]:
        """Once a warm-up has ended. Waits for an accelerator."""
        collapse, self._collapse = self._collapse, None
        return [] if collapse is None else list(collapse.check(_past_warmup(groups), describe))

    @torch.no_grad()
    def check(self, groups: list[Group], describe: Describe) -> list[Finding]:
        """Waits for an accelerator."""
        return list(self._check(groups, describe))

    def _check(self, groups: list[Group], describe: Describe) -> Iterator[Finding]:
        sampling = _past_warmup(groups)
        if self._head is not None:
            yield from self._head.check(groups[-1]["num_data"])
            self._head = self._head if self._head.is_classifier and self._checks < _HEAD_CHECKS else None
        self._drift = self._drift if sampling else Drift()
        yield from self._drift.check(sampling, describe)
        if not any(group["temperature"] and warmup.is_over(group) for group in groups):
            self._sizes = Sizes()
            return
        if 0 < self._checks <= _WATCHED_CHECKS:
            yield from self._sizes.check()
            yield from self._secant.check() if self._secant is not None else ()
        if self._checks == _WATCHED_CHECKS:
            self._sizes, self._secant = Sizes(), None
        self._checks += 1


def _past_warmup(groups: list[Group]) -> list[Observed]:
    return [each for each in members_of(groups) if not warmup.is_running(each.group)]

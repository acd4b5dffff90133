"""Censored values, which the likelihood can use only in the right tail."""

from elkit._arrays import Array
from elkit._data.faults import Faults
from elkit._data.table import Table
from elkit._pure.split import Extremes


def take_in(table: Table, size: Array, reason: Array, room: Array) -> tuple[Array, Array]:
    return size, reason


def check(found: Faults, table: Table, right: Extremes) -> None:
    outside = (table.censored & (table.in_tail(1, right) < table.counts)).any(axis=1)
    found.flag(
        "censored_middle",
        outside,
        lambda _: "A censored value lies outside the right tail. Use a larger k.",
    )

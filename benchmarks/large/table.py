"""The lines of the Markdown table, which are printed as their rows finish."""

from benchmarks import report
from benchmarks.large.rows import REFERENCE

_HEADINGS = ["work", "kfjax, ms", "against", "its ms", "kfjax is", "first call, s", "differs by"]
HEAD = report.markdown([_HEADINGS, ["---"] * len(_HEADINGS)])


def _ratio(row, side, found):
    if "seconds" not in found[side]:
        return ""
    ratio = report.median(found[side]) / report.median(found["kfjax"])
    return f"{1 / ratio:.3g}× as long" if row.is_yardstick(side) else f"{ratio:.3g}× as fast"


def _difference(row, side, found):
    """From this side's numbers, or from the reference's if this side does other work."""
    entry = found.get(side if row.compares(side) else REFERENCE)
    if not entry:
        return ""
    return f"{entry['difference']:.0e}" if "first" in entry else report.why_untimed(entry)


def lines(row, found):
    ours = found["kfjax"]
    if "seconds" not in ours:
        return failure(row, report.why_untimed(ours))
    start, first = [row.label, report.milliseconds(ours)], f"{ours['first']:.1f}"
    cells = [
        [
            *start,
            side,
            report.milliseconds(entry),
            _ratio(row, side, found),
            first,
            _difference(row, side, found),
        ]
        for side, entry in found.items()
        if side not in ("kfjax", REFERENCE)
    ]
    return report.markdown(cells or [[*start, "", "", "", first, ""]])


def failure(row, reason):
    return report.markdown([[row.label, f"FAILED: {reason:.300}", *[""] * (len(_HEADINGS) - 2)]])

"""Plain-text tables for the `repr` of results, and the names that label them."""

from collections.abc import Sequence


def format_table(rows: Sequence[Sequence[str]]) -> str:
    """The first column is aligned left, and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    )


def input_names(names: Sequence[str] | str | None, d: int) -> tuple[str, ...]:
    """The user's names for d inputs, or else x0, x1, ..."""
    if names is None:
        return ("x",) if d == 1 else tuple(f"x{k}" for k in range(d))
    names = [names] if isinstance(names, str) else names
    if len(names) != d:
        raise ValueError(
            f"names has {len(names)} entries, but the number of inputs is {d}. Pass one for each."
        )
    return tuple(map(str, names))

"""Reads the tables of docs/performance.md, and draws the charts from them."""

import math
import statistics
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7"]
WIDTH, HEIGHT, LEFT, TOP, BOTTOM = 780, 300, 60, 36, 260


def column(corner: str, name: str) -> dict[str, float]:
    """One column, by row, of the table whose first heading is `corner`."""
    tables = [block.splitlines() for block in (DOCS / "performance.md").read_text().split("\n\n")]
    lines = next(table for table in tables if table and table[0].startswith(f"| {corner} |"))
    header, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    named = (dict(zip(header, row, strict=True)) for row in rows if "mean" not in row[0])
    return {row[corner]: float(row[name]) for row in named}


def mean(corner: str, name: str) -> float:
    return statistics.geometric_mean(column(corner, name).values())


def text(x: float, y: float, words: str, anchor: str = "middle", extra: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" {extra}>{words}</text>'


def bars(file: str, unit: str, step: int, series: dict[str, dict[str, float]]) -> None:
    top = step * math.ceil(max(max(values.values()) for values in series.values()) / step)
    scale, groups = (BOTTOM - TOP) / top, list(next(iter(series.values())))
    pitch = (WIDTH - LEFT - 10) / len(groups)
    width = 0.8 * pitch / len(series)
    parts = [f'<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>']
    parts.append(text(-(TOP + BOTTOM) / 2, 18, unit, extra='transform="rotate(-90)"'))
    for tick in range(0, top + 1, step):
        y = BOTTOM - tick * scale
        parts += [
            f'<path d="M{LEFT} {y:.0f}H{WIDTH - 10}" stroke="#ddd"/>',
            text(LEFT - 6, y + 4, str(tick), "end"),
        ]
    parts += [text(LEFT + (at + 0.5) * pitch, BOTTOM + 20, group) for at, group in enumerate(groups)]
    for index, ((name, values), colour) in enumerate(zip(series.items(), COLOURS, strict=False)):
        x = LEFT + index * (WIDTH - LEFT) // len(series)
        parts += [f'<path d="M{x} 10h14v12h-14z" fill="{colour}"/>', text(x + 20, 21, name, "start")]
        for at, group in enumerate(groups):
            left, height = LEFT + (at + 0.1) * pitch + index * width, values[group] * scale
            parts.append(
                f'<path d="M{left:.1f} {BOTTOM}v-{height:.1f}h{width:.1f}V{BOTTOM}z" fill="{colour}"/>'
            )
    start = f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{HEIGHT}"'
    (DOCS / file).write_text(
        "\n".join([f'{start} font-family="sans-serif" font-size="14">', *parts, "</svg>\n"])
    )


def draw() -> None:
    peers = {
        "library, against rayon": column("times as fast as rayon", "sort"),
        "command, against GNU sort": column("`-S 12G`", "times GNU"),
    }
    bars("peers.svg", "times as fast, on two threads", 5, peers)
    costs = "the command: user seconds a GB"
    sizes = ["0.5 GB", "5 GB", "0.5 GB, spilling", "5 GB, spilling"]
    bars("scale.svg", "user seconds a GB", 1, {size: column(costs, size) for size in sizes})

"""Results as Markdown tables and as a chart."""

import math
from collections import defaultdict
from typing import Any
from xml.sax.saxutils import escape

Result = dict[str, Any]
STORES = {"sqlite": "SQLite", "postgres": "PostgreSQL"}


def _number(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"


def _table(
    header: list[str], rows: dict[tuple[str, ...], dict[str, str]], stores: list[str]
) -> str:
    lines = [[*header, *(STORES[store] for store in stores)], ["---"] * (len(header) + len(stores))]
    lines += [[*key, *(cells.get(store, "") for store in stores)] for key, cells in rows.items()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def tables(results: list[Result]) -> str:
    """The ratios, and then the figures behind them."""
    stores = list(dict.fromkeys(result["store"] for result in results))
    ratios: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    figures: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for result in results:
        name, store = result["workload"], result["store"]
        for r in result["ratios"]:
            what = f"{r['of']} / {r['to']}" + f", {r['figure']}" * (r["figure"] != "value")
            bound = f"≥ {r['at_least']}" if r["at_least"] else f"≤ {r['at_most']}"
            verdict = "" if r["met"] is None else f" ({bound}{'' if r['met'] else ', **missed**'})"
            ratios[name, what][store] = f"{_number(r['value'])}{verdict}"
        for who, found in result["contenders"].items():
            more = (f", {k} {_number(v)}" for k, v in found.items() if k not in ("value", "spread"))
            spread = f" ±{found['spread'] / 2:.0%}" if found["spread"] else ""
            figures[f"{name}, {result['unit']}", who][store] = (
                f"{_number(found['value'])}{spread}{''.join(more)}"
            )
    return "\n\n".join(
        [
            _table(["workload", "ratio (target)"], ratios, stores),
            _table(["workload", "contender"], figures, stores),
        ]
    )


def chart(results: list[Result]) -> str:
    """Our speed over the library's, on a logarithmic scale, as SVG."""
    bars = [
        (result["workload"], result["store"], ratio["value"])
        for result in results
        for ratio in result["ratios"]
        if ratio["to"].startswith("library")
    ]
    height, zero = 44 + 20 * len(bars), 260
    shapes = [f'<text x="{zero}" y="20">times the speed of eventsourcing (logarithmic)</text>']
    for index, (name, store, value) in enumerate(bars):
        y, width = 32 + 20 * index, 60 * math.log2(value)
        colour = "#2f6f9f" if store == "postgres" else "#5aa9a0"
        shapes += [
            f'<text x="12" y="{y + 12}">{escape(name)}, {STORES[store]}</text>',
            f'<rect x="{zero + min(width, 0):.0f}" y="{y}" width="{abs(width):.0f}" height="15" '
            f'fill="{colour}"/>',
            f'<text x="{zero + max(width, 0) + 6:.0f}" y="{y + 12}">{_number(value)}</text>',
        ]
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="820" height="{height}" '
            'font-family="sans-serif" font-size="13" fill="#222">',
            '<rect width="100%" height="100%" fill="#fff"/>',
            *shapes,
            "</svg>\n",
        ]
    )

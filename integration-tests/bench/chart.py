"""Draw the benchmark's times as an SVG bar chart."""

from engines import Result

COLOURS = {"tidewheel": "#0b7285", "spark": "#e8590c", "flink": "#ae3ec9", "duckdb": "#adb5bd"}
NAMES = {"tidewheel": "Tidewheel", "spark": "Spark", "flink": "Flink", "duckdb": "DuckDB, one pass"}
WIDTH, LEFT, LONGEST_BAR, ROW = 760, 90, 500, 17


def chart(results: dict[str, dict[str, Result]]) -> str:
    """Bars on one linear scale, grouped by job."""
    longest = max(result.seconds for engines in results.values() for result in engines.values())
    parts, y = (
        ['<text x="12" y="24" font-weight="bold" font-size="14">Seconds for each job (shorter is better)</text>'],
        44,
    )
    for job, engines in results.items():
        parts.append(f'<text x="12" y="{y + 12}" font-weight="bold">{job}</text>')
        for engine, result in engines.items():
            length = max(1.0, result.seconds / longest * LONGEST_BAR)
            parts.append(f'<rect x="{LEFT}" y="{y}" width="{length:.1f}" height="{ROW - 3}" fill="{COLOURS[engine]}"/>')
            parts.append(f'<text x="{LEFT + length + 6:.1f}" y="{y + 11}">{result.seconds:.1f} {NAMES[engine]}</text>')
            y += ROW
        y += 12
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{y}" font-family="sans-serif" font-size="12">'
    )
    return "\n".join([head, f'<rect width="{WIDTH}" height="{y}" fill="white"/>', *parts, "</svg>", ""])

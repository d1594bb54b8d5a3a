"""The results as a bar chart, with a scale of its own for each case."""

from html import escape

from .report import duration

WIDTH, LABELS, BARS, ROW = 760, 240, 430, 20


def text(x, y, words, style=""):
    return f'<text x="{x:.0f}" y="{y + 14}" {style}>{escape(words)}</text>'


def bar(entrant, y, longest):
    times = [sample.seconds for sample in entrant.samples]
    marks = min(times), entrant.seconds, max(times)
    low, median, high = (BARS * mark / longest for mark in marks)
    colour = "#1f6feb" if entrant.is_dunlin else "#afb8c1"
    return [
        text(LABELS - 8, y, entrant.name, 'text-anchor="end"'),
        f'<rect x="{LABELS}" y="{y + 2}" width="{median:.1f}" height="{ROW - 4}" fill="{colour}"/>',
        f'<path d="M{LABELS + low:.1f} {y + ROW // 2}H{LABELS + high:.1f}" stroke="#1f2328"/>',
        text(LABELS + high + 6, y, duration(entrant.seconds)),
    ]


def svg(cases):
    legend = "Median time of the whole process; shorter is better. A line spans all rounds."
    shapes, y = [text(12, 8, legend)], 8 + ROW
    for case in cases:
        shapes.append(text(12, y + 12, case.title, 'font-weight="bold"'))
        y += ROW + 14
        longest = max(sample.seconds for each in case.entrants for sample in each.samples)
        for entrant in case.entrants:
            shapes += bar(entrant, y, longest)
            y += ROW
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{y + 12}" '
        f'viewBox="0 0 {WIDTH} {y + 12}" font-family="sans-serif" font-size="13" fill="#1f2328">'
    )
    background = '<rect width="100%" height="100%" fill="#fff"/>'
    return "\n".join([opening, background, *shapes, "</svg>\n"])

"""The results as Markdown."""


def duration(seconds):
    if seconds >= 10:
        return f"{seconds:,.1f} s"
    return f"{seconds * 1000:,.{1 if seconds < 0.1 else 0}f} ms"


def table(header, rows):
    rule = ["---", *["--:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows])


def target_row(target, judged):
    figure = target.figure()
    verdict = "yes" if figure <= target.at_most else "**no**"
    limit = f"{target.at_most:g}{target.unit}"
    return [target.what, f"{figure:.2f}{target.unit}", limit, verdict if judged else "-"]


def entrant_row(entrant):
    times = [sample.seconds for sample in entrant.samples]
    spread = f"{duration(min(times))} to {duration(max(times))}" if len(times) > 1 else "-"
    memory = f"{entrant.megabytes:.1f} MB"
    return [entrant.name, duration(entrant.seconds), spread, memory, str(len(times))]


def markdown(setting, cases, notes, judged):
    if not judged:
        notes = [*notes, "The sizes were scaled, so no target is judged."]
    targets = [target_row(target, judged) for case in cases for target in case.targets]
    parts = [setting, *notes, "## Targets", table(["Work", "Measured", "At most", "Met"], targets)]
    for case in cases:
        header = ["Run", "Median", "Spread", "Peak memory", "Rounds"]
        parts += [f"## {case.title}", table(header, map(entrant_row, case.entrants))]
    return "\n\n".join(parts) + "\n"

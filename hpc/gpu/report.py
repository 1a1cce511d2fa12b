"""The report's files, which are whole and true after every part."""

import collections
import dataclasses
import json
import time

from hpc.gpu.rows import FAILED, MEASURED, PASSED, SKIPPED, skipped

_NOTE_LENGTH = 300


class Report:
    def __init__(self, folder):
        self.rows, self.machine, self.notices = [], {}, []
        self._folder, self._began, self._awaited = folder, time.monotonic(), []
        self._log = folder / "log.txt"
        self._log.write_text("")

    @property
    def has_failed(self):
        return any(row.state == FAILED for row in self.rows)

    def expect(self, names):
        """Until their rows come, these show as skipped. So a trial that is cut off does not look complete."""
        self._awaited += names
        self._write()

    def add(self, name, rows, log=""):
        self._awaited = [each for each in self._awaited if each != name]
        self.rows += rows
        if log:
            with self._log.open("a") as file:
                print(f"── {name} ──\n{log}", file=file)
        self._write()

    def markdown(self):
        rows = self._with_awaited()
        counts = collections.Counter(row.state for row in rows)
        tally = ", ".join(f"{counts[state]} {state}" for state in (PASSED, FAILED, SKIPPED, MEASURED))
        notices = [f"**{notice}**" for notice in self.notices]
        head = ["| | quantity | result | value | limit | bound | over the bound | note |", "|---" * 8 + "|"]
        table = "\n".join([*head, *map(_line, rows)])
        machine = "; ".join(f"{name}: {value}" for name, value in self.machine.get("versions", {}).items())
        ending = f"{tally}, in {time.monotonic() - self._began:.0f} s."
        # The notices come twice, since a reader of a terminal sees only the end.
        return "\n\n".join(filter(None, ["# msbtm's GPU trial", *notices, machine, table, *notices, ending])) + "\n"

    def _with_awaited(self):
        subjects = list(dict.fromkeys(row.subject for row in self.rows))
        grouped = sorted(self.rows, key=lambda row: subjects.index(row.subject))
        return [*grouped, *(skipped(name, "The trial did not get this far.") for name in self._awaited)]

    def _write(self):
        content = {
            "complete": not self._awaited,
            "seconds": time.monotonic() - self._began,
            "notices": self.notices,
            "machine": self.machine,
            "rows": [dataclasses.asdict(row) for row in self._with_awaited()],
        }
        texts = {"report.json": json.dumps(content, indent=1, ensure_ascii=False), "report.md": self.markdown()}
        for name, text in texts.items():
            partial = self._folder / f"{name}.partial"
            partial.write_text(text, encoding="utf-8")
            partial.replace(self._folder / name)


def _line(row):
    def figure(value, unit=""):
        return "" if value is None else f"{value:.3g} {unit}".strip()

    cells = [
        row.subject,
        row.quantity,
        "**FAILED**" if row.state == FAILED else row.state,
        figure(row.value, row.unit),
        figure(row.limit, row.unit),
        figure(row.bound, row.unit),
        figure(row.value / row.bound if row.bound else None),
        " ".join(row.note.split())[:_NOTE_LENGTH].replace("|", "\\|"),
    ]
    return f"| {' | '.join(cells)} |"

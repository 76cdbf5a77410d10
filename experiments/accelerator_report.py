"""Turns the finished pieces of accelerator.py into the table of docs/performance.md."""

from typing import Any

from experiments.records import ROOT, markdown_table, replace_block
from experiments.speed_report import seconds

RIVALS = {"pyjuice": "PyJuice", "cirkit": "cirkit"}


def write(done: dict[str, Any], works: dict[str, str]) -> None:
    rows = []
    for name, work in works.items():
        if (run := done.get(name)) is None:
            continue
        others = {key: time for key, time in run.items() if key != "jspn" and not key.endswith(" first")}
        others |= {title: done[key]["seconds"] for tool, title in RIVALS.items() if (key := f"{tool}/{name}") in done}
        own = [work, seconds(run["jspn first"]), seconds(run["jspn"])]
        rows += [
            [*([""] * 3 if index else own), other, seconds(time), f"{time / run['jspn']:.2f}"]
            for index, (other, time) in enumerate(others.items())
        ] or [[*own, "", "", ""]]
    table = markdown_table(["circuit", "first call", "jspn", "beside", "seconds", "÷ jspn"], rows)
    where = "On one {device}, with Python {python} and JAX {jax}, in float32:".format(**done["machine"])
    replace_block(ROOT / "docs" / "performance.md", "accelerator", f"{where}\n\n{table}")

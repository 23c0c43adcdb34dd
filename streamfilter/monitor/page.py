"""The live page and the report, each as one HTML text that fetches nothing from elsewhere."""

from importlib.resources import files
from typing import Any

import msgspec


def page(name: str, data: Any = None) -> str:
    def read(file: str) -> str:
        return (files(__package__) / "pages" / file).read_text(encoding="utf-8")

    embedded = msgspec.json.encode(data).decode().replace("<", "\\u003c")  # so that no symbol can end the script
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f"<title>streamfilter {name}</title><style>{read('style.css')}</style><body>{read(f'{name}.html')}"
        f"<script>const DATA = {embedded};\n{read('charts.js')}\n{read(f'{name}.js')}</script></html>"
    )

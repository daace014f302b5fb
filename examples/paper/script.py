"""What the six scripts share: their options, and where their numbers go."""

import argparse
import json
from pathlib import Path


def parse(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--json", action="store_true", help="print the numbers as one JSON object")
    parser.add_argument("--quick", action="store_true", help="a few seconds' trial, far short of the paper's runs")
    parser.add_argument("--reuse", action="store_true", help="take the runs saved in the folder, and train the rest")
    parser.add_argument("--seed", type=int, default=0, help="of the first weights and of the nodes")
    parser.add_argument("--out", type=Path, help="the folder; by default out/paper, or out/paper/quick")
    options = parser.parse_args()
    options.out = options.out or Path("out/paper/quick" if options.quick else "out/paper")
    options.out.mkdir(parents=True, exist_ok=True)
    return options


def report(options, name, numbers):
    """Write the numbers to the folder, and print them."""
    (options.out / f"{name}.json").write_text(json.dumps(numbers, indent=1) + "\n")
    print(json.dumps(numbers) if options.json else "\n".join(_lines(numbers)))


def _lines(numbers, indent=""):
    for key, value in numbers.items():
        if isinstance(value, dict):
            yield indent + key
            yield from _lines(value, indent + "  ")
        else:
            yield f"{indent}{key}: {_shown(value)}"


def _shown(value):
    if isinstance(value, list):
        return " ".join(map(_shown, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)

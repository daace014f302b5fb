"""Run the benchmarks one after another, and gather their tables in one Markdown file.

python benchmarks/run.py [--log out/benchmarks.md] [SECTION ...]

A script that fails leaves its message in the file, and the others still run. The exit status is then 1.
"""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# The script for each section of docs/benchmarks.md, with its arguments.
SECTIONS = {
    "networks": "networks.py",
    "steps": "speed.py",
    "draws": "sampling.py",
    "clusters": "clusters.py",
    "cube": "races.py",
    "peers": "peers.py",
    "help": "network_help.py",
    "parts": "parts.py",
    "accuracy": "solver.py",
    "published": "engineering.py",
    "scaling": "scaling.py",
    "integration": "integration.py compare",
    "search": "integration.py search",
}
ON_REQUEST = {"pinns": "pinns.py", "families": "families.py"}
MESSAGE_LINES = 20  # of a failed script's standard error


def run(command, say):
    """Pass a script's output to `say` as it comes. Give its exit status."""
    script, *arguments = command.split()
    words = [sys.executable, "-u", Path(__file__).with_name(script), *arguments]
    with tempfile.TemporaryFile("w+", encoding="utf-8", errors="replace") as errors:
        settings = os.environ | {"PYTHONIOENCODING": "utf-8"}
        with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=errors, env=settings, encoding="utf-8") as child:
            for line in child.stdout:
                say(line.rstrip("\n"))
        if child.returncode:
            errors.seek(0)
            say("\n```\n" + "".join(errors.readlines()[-MESSAGE_LINES:]) + "```")
    return child.returncode


def processor():
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    return names[0].partition(":")[2].strip() if names else platform.processor()


def main():
    commands = SECTIONS | ON_REQUEST
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(commands)}")
    parser.add_argument("--log", type=Path, default=Path("out/benchmarks.md"))
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(commands):
        parser.error(f"there is no section {unknown.pop()}; the sections are {', '.join(commands)}")

    arguments.log.parent.mkdir(parents=True, exist_ok=True)
    with arguments.log.open("w", encoding="utf-8") as log:

        def say(line):
            print(line, flush=True)
            print(line, file=log, flush=True)

        say(f"# Benchmarks\n\n{processor()}, {os.cpu_count()} cores, Python {platform.python_version()}")
        results = []
        for section in arguments.sections or SECTIONS:
            say(f"\n## {section}: `python benchmarks/{commands[section]}`\n")
            start = time.perf_counter()
            status = run(commands[section], say)
            results.append((section, time.perf_counter() - start, status))
            say(f"\n{f'FAILED with status {status} after' if status else 'It took'} {results[-1][1]:.0f} s.")
        say("\n## Seconds\n\n| section | seconds |\n| --- | --- |")
        for section, seconds, status in results:
            say(f"| {section} | {seconds:.0f}{', FAILED' if status else ''} |")
        say(f"| all | {sum(seconds for _, seconds, _ in results):.0f} |")
    return int(any(status for *_, status in results))


if __name__ == "__main__":
    sys.exit(main())

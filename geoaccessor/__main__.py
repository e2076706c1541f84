"""The command line: `python -m geoaccessor demo` and `python -m geoaccessor plugins`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import geoaccessor as ga
from geoaccessor import _demo
from geoaccessor.common.console import printable


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m geoaccessor", description=ga.__doc__.split("\n")[0]
    )
    parser.add_argument("--version", action="version", version=ga.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="map Swiss rainfall and a simulated estuary")
    demo.add_argument(
        "--output", type=Path, default=Path("geoaccessor-demo"), help="the folder for the maps"
    )
    commands.add_parser("plugins", help="list the plugins and the pairs that are valid")
    options = parser.parse_args(arguments)
    if options.command == "plugins":
        _print_plugins()
        return
    try:
        _demo.run(options.output)
    except OSError as error:
        parser.exit(1, f"The demo cannot run. {error}\n")


def _print_plugins() -> None:
    table = ga.plugins()
    for row in table.sort_values("kind", ascending=False, kind="stable").fillna("").itertuples():
        status = f"NOT LOADED: {row.error}" if row.error else row.validity
        print(printable(f"{row.kind:11}{row.name:21}{row.package:21}{status}"))
    print("\nPairs that are proven valid on two coordinates:\n")
    print(ga.valid_pairs().to_string())
    print("\nFor a distance that needs options, ask ga.check(distance, covariance).")


if __name__ == "__main__":
    main()

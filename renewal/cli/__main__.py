"""Run the command line as ``python -m renewal.cli``."""

from renewal.cli import main

if __name__ == "__main__":
    raise SystemExit(main())

"""Run the command line as ``python -m esmopt``."""

from esmopt.cli import main

if __name__ == "__main__":
    raise SystemExit(main())

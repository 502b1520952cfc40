"""Run the command line as ``python -m esmopt``."""

from esmopt.cli import main

raise SystemExit(main())

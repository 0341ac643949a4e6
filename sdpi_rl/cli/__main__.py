"""`python -m sdpi_rl.cli`, the same as `sdpi`."""

from sdpi_rl.cli import main

raise SystemExit(main())

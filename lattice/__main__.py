"""`python -m lattice` is the `lattice` command."""

from lattice.cli import main

if __name__ == "__main__":
    raise SystemExit(main())

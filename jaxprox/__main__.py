"""`python -m jaxprox`."""

from jaxprox.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())

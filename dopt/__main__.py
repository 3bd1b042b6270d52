"""`python -m dopt` is the `dopt` command."""

from dopt.cli.main import main

if __name__ == "__main__":
    main()

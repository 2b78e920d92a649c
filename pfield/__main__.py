"""`python -m pfield`."""

from pfield.cli.main import main

if __name__ == "__main__":
    main()

"""`python -m hubsec`."""

from hubsec.cli import main

if __name__ == "__main__":
    main()

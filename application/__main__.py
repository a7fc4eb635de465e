"""`python -m erstwhile`."""

from erstwhile.cli import main

if __name__ == "__main__":
    main()

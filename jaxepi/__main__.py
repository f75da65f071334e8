"""`python -m jaxepi`."""

from jaxepi.cli import main

if __name__ == "__main__":
    main()

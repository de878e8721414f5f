"""`python -m lsrem_jax` is the `lsrem` command."""

from lsrem_jax.cli import main

if __name__ == "__main__":
    main()

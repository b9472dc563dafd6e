"""`python -m ehrx_baselines` is the `ehrx` command."""

from ehrx_baselines.cli import main

if __name__ == "__main__":
    main()

"""The small client's `botplane` starts here, so that it hides no server installed beside it."""

from pathlib import Path

if (Path(__file__).parent / "runtime/cli/__init__.py").exists():
    from .runtime.cli import main
else:
    from .client.cli import main

if __name__ == "__main__":
    main()

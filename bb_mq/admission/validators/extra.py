"""Checking for a library of the extra `bb-mq[validators]`, which the built-in validators need."""

from importlib import import_module


def require(module: str) -> None:
    try:
        import_module(module)
    except ImportError as error:
        raise ImportError(f"it needs {module}: install bb-mq[validators]") from error

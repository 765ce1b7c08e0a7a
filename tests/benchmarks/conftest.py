from tests.release.conftest import released

__all__ = ["released"]

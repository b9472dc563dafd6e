import pytest


@pytest.fixture
def write(tmp_path):
    def to_file(content, encoding="utf-8"):
        (tmp_path / "trace.csv").write_bytes(
            content.encode(encoding) if isinstance(content, str) else content
        )
        return tmp_path / "trace.csv"

    return to_file

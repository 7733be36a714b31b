import pytest


@pytest.fixture(scope="session")
def write(tmp_path_factory):
    """Write text or bytes to a file, and return its path. Each call replaces the file."""
    path = tmp_path_factory.mktemp("io") / "input.csv"

    def write(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write

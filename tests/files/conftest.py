import pytest

from erstwhile.infrastructure.files.opening import open_table


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(write):
    def read(content, **options):
        with open_table(write(content), **options) as table:
            return [table.headers, *(cells for _, cells in table.rows())]

    return read

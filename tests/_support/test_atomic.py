"""Writing to devices, logs and private files."""

import os

import pytest
from reference import clouds

from esmopt import ESMClassifier, save
from esmopt._support.atomic import atomic_write

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork, devices and file modes")


@posix
@pytest.mark.slow
def test_devices_and_logs_are_written_to_as_they_stand(tmp_path):
    save(ESMClassifier(cv=2).fit(*clouds()), "/dev/null")
    (log := tmp_path / "log").write_text("old\n")
    with log.open("a") as appended, atomic_write(f"/dev/fd/{appended.fileno()}") as stream:
        stream.write(b"new\n")
    assert log.read_text() == "old\nnew\n"


@posix
def test_a_private_file_stays_private_while_it_is_replaced(tmp_path):
    (path := tmp_path / "model").touch(0o600)
    with atomic_write(path):
        assert [file.stat().st_mode & 0o777 for file in tmp_path.iterdir()] == [0o600] * 2
    assert path.stat().st_mode & 0o777 == 0o600

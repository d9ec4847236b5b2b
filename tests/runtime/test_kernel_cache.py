import errno
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

from breedreml._runtime import kernel_cache
from tests.support import environment

KERNEL = """
from breedreml._runtime.jit import kernel
from breedreml.constant import STEP

@kernel
def stepped(value):
    return value + STEP
"""


def small_release(folder):
    """The package's runtime, with one kernel whose constant is in another file."""
    package = folder / "breedreml"
    shutil.copytree(kernel_cache.PACKAGE / "_runtime", package / "_runtime", ignore=shutil.ignore_patterns("__py*"))
    (package / "__init__.py").touch()
    (package / "probe.py").write_text(KERNEL)
    (package / "constant.py").write_text("STEP = 1")
    return package


def probe(folder, printed="stepped(0)", file_size=resource.RLIM_INFINITY):
    finished = subprocess.run(
        [sys.executable, "-B", "-c", f"from breedreml.probe import stepped; import sys; print({printed})"],
        cwd=folder,
        env=environment(PYTHONPATH=str(folder), NUMBA_CACHE_DIR=str(folder / "cache")),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (file_size, file_size)),
        capture_output=True,
        text=True,
        check=True,
    )
    return finished.stdout.strip()


def test_an_upgrade_reaches_the_kernels_even_on_a_full_disk(tmp_path):
    package = small_release(tmp_path)
    assert probe(tmp_path) == "1"
    (package / "constant.py").write_text("STEP = 2")
    assert probe(tmp_path, file_size=100) == "2"
    assert probe(tmp_path) == "2"


def test_a_failed_save_leaves_nothing_behind(tmp_path):
    small_release(tmp_path)
    assert probe(tmp_path, "stepped(0.5)", file_size=100) == "1.5"
    assert not list((tmp_path / "cache").glob("*/*"))
    assert probe(tmp_path, "stepped(0.5)") == "1.5"


def test_a_kept_kernel_runs_without_numba(tmp_path):
    small_release(tmp_path)
    has_numba = "stepped(0), 'numba' in sys.modules"
    assert probe(tmp_path, has_numba) == "1 True"
    assert probe(tmp_path, has_numba) == "1 False"


def test_each_processor_has_its_own_code(tmp_path, monkeypatch):
    small_release(tmp_path)
    assert probe(tmp_path) == "1"
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    assert probe(tmp_path) == "1"
    assert len(list((tmp_path / "cache").rglob("*.o"))) == 2


def test_the_digest_depends_on_numba(monkeypatch):
    before = kernel_cache.source_digest(kernel_cache.PACKAGE)
    monkeypatch.setattr(kernel_cache, "numba_version", lambda: "0.1")
    assert kernel_cache.source_digest(kernel_cache.PACKAGE) != before


def test_only_our_least_used_folders_are_removed(tmp_path, monkeypatch):
    earlier = [tmp_path / f"breedreml-{age:016x}" for age in range(6)]
    for age, folder in enumerate([*earlier, tmp_path / "breedreml-notes"]):
        folder.mkdir()
        os.utime(folder, (1000 - age, 1000 - age))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    present = kernel_cache.cache_folder.__wrapped__()
    assert set(tmp_path.iterdir()) == {present, *earlier[:3], tmp_path / "breedreml-notes"}


def test_the_cache_moves_when_install_and_home_are_read_only(tmp_path, monkeypatch):
    make = Path.mkdir

    def refuse(path, *arguments, **options):
        if tmp_path not in [path, *path.parents]:
            raise OSError(errno.EROFS, "Read-only file system")
        make(path, *arguments, **options)

    monkeypatch.setattr(Path, "mkdir", refuse)
    monkeypatch.setattr(kernel_cache.tempfile, "gettempdir", lambda: str(tmp_path))
    assert kernel_cache.cache_folder.__wrapped__().parents[1] == tmp_path

"""Real processes and real signals."""

import json
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from breedreml._runtime import allocation
from tests.support import PROCESS, ROOT, command, environment, read

SLOW = ["run", "params.yaml", "--set", "estimation={algorithm: em, tolerance: 1e-2}", "--set", "report=false"]
BLUP = ["--set=estimation.method=blup", "--set=model.random.animal.variance=9", "--set=model.residual.variance=18"]
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent)
needs_mpi = pytest.mark.skipif(not MPIEXEC, reason="the mpi extra and mpich are not installed")


def contents(folder="results"):
    return {
        path.name: path.read_bytes()
        for path in Path(folder).iterdir()
        if path.is_file() and path.name != "checkpoint.npz"
    }


def started(*arguments):
    """A run that has finished its third round."""
    process = subprocess.Popen(
        [*PROCESS, *arguments], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=environment()
    )
    assert any(re.match(r"\s+3 ", line) for line in process.stdout)
    return process


def finished(*arguments, launcher=(), **options):
    return subprocess.run(
        [*launcher, *PROCESS, *arguments],
        capture_output=True,
        text=True,
        timeout=300,
        **({"env": environment()} | options),
    )


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, signal.SIGKILL])
def test_a_stopped_run_keeps_earlier_results_and_resumes_to_the_same_answer(job, number):
    command(*SLOW, "--output", "straight")
    command("run", "params.yaml", "--set", "model.traits=[fat]")
    earlier, process = contents(), started(*SLOW)
    process.send_signal(number)
    said = process.communicate()[0]
    assert process.returncode == (-number if number == signal.SIGKILL else 128 + number) and "Traceback" not in said
    assert contents() == earlier
    log_so_far = (job / "results/unfinished/run.log").read_text()
    assert log_so_far.startswith("breedreml ") and re.search(r"^\s+2 ", log_so_far, re.MULTILINE)
    assert log_so_far.endswith("Stopped by a signal.\n") == (number != signal.SIGKILL)
    command(*SLOW, "--set", "data=none.csv", status=2)
    assert "Resuming after round" in command(*SLOW, "--resume")
    whole_log = (job / "results/run.log").read_text()
    assert whole_log.startswith(log_so_far) and whole_log.count("params.yaml, with") == 2
    for name in ("iterations.csv", "ebv.csv"):
        np.testing.assert_allclose(read(f"results/{name}")[:, -2], read(f"straight/{name}")[:, -2], rtol=1e-10)
    assert set(os.listdir("results")) == set(os.listdir("straight"))


def test_resume_retraces_an_uninterrupted_run(job):
    several = ["run", "params.yaml", "--set", "model.traits=[weight, fat]"]
    assert "starts afresh" in command(*several, "--resume", "--output", "straight")
    command(*several, "--set", "estimation.max_iterations=3", status=3)
    command(*several, "--resume")
    assert contents()["iterations.csv"] == contents("straight")["iterations.csv"]


def test_a_checkpoint_from_other_input_is_refused(job):
    command("run", "params.yaml", "--set", "estimation.max_iterations=2", status=3)
    assert "(changed: the keys under model)" in command(
        "run", "params.yaml", "--resume", "--set", "model.fixed=[sex]", status=2
    )
    (job / "pheno.csv").write_text((job / "pheno.csv").read_text().replace(",M,", ",F,", 1))
    assert "(changed: data)" in command("run", "params.yaml", "--resume", status=2)
    (job / "results/checkpoint.npz").write_bytes(b"junk")
    assert "is damaged" in command("run", "params.yaml", "--resume", status=2)


def test_two_jobs_cannot_share_a_folder(job):
    process = started(*SLOW)
    process.send_signal(signal.SIGSTOP)
    try:
        assert "another breedreml job is writing" in command("run", "params.yaml", status=2)
    finally:
        process.send_signal(signal.SIGCONT)
    assert process.communicate() and process.returncode == 0


def test_a_full_disk_leaves_earlier_results_intact(job):
    command("run", "params.yaml", "--set", "model.traits=[fat]")
    earlier = contents()
    done = finished(
        "run", "params.yaml", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
    )
    assert done.returncode == 2 and "cannot write the results" in done.stderr and contents() == earlier


@pytest.mark.parametrize("renames", [0, 4, 12, 17])
def test_a_kill_while_publishing_never_mixes_results(job, renames):
    command("run", "params.yaml", "--set", "model.traits=[fat]")
    code = f"""if True:
        import itertools, os, pathlib, breedreml
        replace, count = pathlib.Path.replace, itertools.count()
        is_due = lambda path: path.suffix != ".npz" and next(count) == {renames}
        pathlib.Path.replace = lambda a, b: os.kill(os.getpid(), 9) if is_due(a) else replace(a, b)
        breedreml.run("params.yaml")"""
    earlier = contents()
    assert subprocess.run([sys.executable, "-c", code], env=environment()).returncode == -9
    left = contents()
    assert left == earlier or "results.json" not in left
    assert len({content == earlier[name] for name, content in left.items() if name != "random_effects.csv"}) <= 1
    command("run", "params.yaml", "--set", "data=none.csv", status=2)  # opening the folder finishes the work
    assert set(contents()) == set(earlier) and set(read("results/ebv.csv")["trait"]) == {"weight"}


def test_only_our_own_files_are_replaced_or_removed(job):
    (job / "notes.txt").write_text("mine")
    command("run", "params.yaml", "--output", ".", "--set", "inference.residuals=true")
    command("run", "params.yaml", "--output", ".")
    assert (job / "notes.txt").exists() and (job / "pheno.csv").exists() and not (job / "residuals.csv").exists()
    (job / "other").mkdir()
    (job / "other/ebv.csv").write_text("mine")
    said = command("run", "params.yaml", "--output", "other", status=2)
    assert "is not an earlier result" in said and "Read " not in said and os.listdir("other") == ["ebv.csv"]


def test_a_strangers_file_is_not_taken_for_the_unfinished_log(job):
    (job / "results/unfinished").mkdir(parents=True)
    (job / "results/unfinished/run.log").write_text("mine")
    assert "is not a log of breedreml" in command("run", "params.yaml", status=2)
    assert (job / "results/unfinished/run.log").read_text() == "mine"


def test_an_unwritable_folder_is_found_before_the_work(job):
    said = command("run", "params.yaml", "--output", "pheno.csv/out", status=2)
    assert "the output folder cannot be written" in said and "Read " not in said


def test_cores_and_memory_follow_the_cgroup_and_slurm(tmp_path, monkeypatch):
    files = {
        "proc/self/cgroup": "0::/job/step",
        "cgroup/job/cpu.max": "250000 100000",
        "cgroup/job/memory.max": "3000000000",
        "cgroup/job/step/memory.max": "max",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(allocation, "PROC", tmp_path / "proc")
    monkeypatch.setattr(allocation, "CGROUP_ROOT", tmp_path / "cgroup")
    monkeypatch.setattr(allocation, "usable_cores", lambda: set(range(64)))
    for name in allocation.CORE_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    assert (allocation.allocated_cores(), allocation.free_memory()) == (3, 3e9)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
    assert allocation.allocated_cores() == 2


def test_a_job_that_cannot_fit_is_refused_with_the_figure(job, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1")
    assert re.search(
        r"needs about \d+ MB of memory, and this job has 1 MB left\. Ask for more memory, or ",
        command("run", "params.yaml", status=2),
    )


def test_array_jobs_can_start_at_once_on_an_empty_or_damaged_cache(job):
    settings = environment(NUMBA_CACHE_DIR=str(job / "cache"))
    for _ in range(2):
        tasks = [
            subprocess.Popen(
                [*PROCESS, "pedigree", "pedigree.csv", "--output", f"task{k}"],
                stdout=subprocess.PIPE,
                text=True,
                env=settings,
            )
            for k in range(3)
        ]
        said = [task.communicate()[0] for task in tasks]
        assert [task.returncode for task in tasks] == [0] * 3 and any("Compiling" in each for each in said)
        assert len({contents(f"task{k}")["pedigree.csv"] for k in range(3)}) == 1
        assert "Compiling" not in finished("pedigree", "pedigree.csv", env=settings).stdout
        for path in (job / "cache").rglob("*.o"):
            path.write_bytes(path.read_bytes()[:50])


@needs_mpi
@pytest.mark.parametrize(
    "arguments",
    [
        [ROOT / "configs/national.yaml"],
        [ROOT / "configs/national.yaml", "--set=genotypes.apy=true"],
        ["params.yaml", "--set=estimation.solver=iterative", "--set=model.traits=[weight, fat]"],
    ],
    ids=["markers", "apy", "reml"],
)
def test_two_ranks_equal_one(job, arguments):
    command("run", *arguments, "--output", "one")
    done = finished("run", *arguments, "--output", "two", launcher=[MPIEXEC, "-n", "2"])
    assert done.returncode == 0 and done.stdout.count("Results are in") == 1
    assert json.loads((job / "two/results.json").read_text())["provenance"]["ranks"] == 2
    for column in ("ebv", "reliability"):
        one, two = (read(f"{name}/ebv.csv")[column].to_numpy() for name in ("one", "two"))
        np.testing.assert_allclose(two, one, atol=1e-3 * one.std())


@needs_mpi
def test_ranks_never_race_on_the_output(job):
    done = finished("run", "params.yaml", launcher=[MPIEXEC, "-n", "2"])
    assert done.returncode == 0 and "not distributed" in done.stdout and done.stdout.count("Results are in") == 1
    (job / "hidden/mpi4py").mkdir(parents=True)
    (job / "hidden/mpi4py/__init__.py").write_text("raise ImportError")
    done = finished(
        "run",
        "params.yaml",
        launcher=[MPIEXEC, "-n", "2"],
        env=environment(PYTHONPATH=f"{job / 'hidden'}:{environment()['PYTHONPATH']}"),
    )
    assert (
        done.returncode == 0
        and done.stderr.count("the first works alone") == 1
        and done.stdout.count("Results are in") == 1
    )


@needs_mpi
@pytest.mark.parametrize("second", [["--set=data=none.csv"], []], ids=["all ranks", "one rank"])
def test_an_error_on_any_rank_ends_them_all_with_one_message(job, second):
    arguments = ["run", "params.yaml", "--set=estimation.solver=iterative", *BLUP]
    done = finished(
        *arguments, "--set=data=none.csv", launcher=[MPIEXEC, "-n", "1", *PROCESS, *arguments, *second, ":", "-n", "1"]
    )
    assert done.returncode == 2 and done.stderr.count("there is no such file") == 1 and "Traceback" not in done.stderr
    assert not (job / "results/results.json").exists()


@needs_mpi
def test_a_rank_that_fails_in_the_work_ends_the_others(job):
    arguments = ["run", "params.yaml", "--set=estimation.solver=iterative", *BLUP]
    launcher = [MPIEXEC, "-n", "1", "-env", "BREEDREML_MEMORY_MB", "1", *PROCESS, *arguments, ":", "-n", "1"]
    done = finished(*arguments, launcher=launcher)
    assert done.returncode == 2 and done.stderr.count("needs about") == 1 and "Traceback" not in done.stderr


def test_the_slurm_scripts_run(job):
    (job / "bin").mkdir()
    stand_ins = {
        "srun": 'shift 2; exec "$@"',
        "mpiexec": 'shift 2; exec "$@"',
        "breedreml": f'exec {" ".join(PROCESS)} "$@"',
    }
    for name, text in stand_ins.items():
        (job / "bin" / name).write_text(f"#!/bin/bash\n{text}\n")
        (job / "bin" / name).chmod(0o755)
    settings = environment(
        PATH=f"{job / 'bin'}:{os.environ['PATH']}", SLURM_CPUS_PER_TASK="1", SLURM_ARRAY_TASK_ID="1", SLURM_NTASKS="1"
    )
    for script in sorted(ROOT.glob("configs/slurm/*.sh")):
        assert "with 1 thread\n" in subprocess.check_output(
            ["bash", script, "params.yaml", "weight", "fat"], env=settings, text=True
        )
    assert set(read("results/fat/ebv.csv")["trait"]) == {"fat"}

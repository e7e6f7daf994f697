import errno
import subprocess
import sys
import time

import pytest

from meshtailor.cli.main import main
from meshtailor.report.progress import Progress
from support_cases import BAR, RANDOM, RUN_CASE, SQUARE, changed, saved, summary_in


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_run_prints_its_numbers_and_takes_overrides(tmp_path, capsys):
    assert main(["run", str(saved(SQUARE, tmp_path)), "--no-plots", "--set", "boundary.right.value=3"]) == 0
    assert "middle = 1.75" in capsys.readouterr().out
    assert summary_in(tmp_path / "results" / "case")["outputs"]["middle"] == pytest.approx(1.75)


def test_a_missed_tolerance_exits_3_with_its_limit_and_its_result(tmp_path, capsys):
    case = changed(
        BAR, diffusion__source="exp(5*x)", adapt={"method": "p", "tolerance": 1e-9, "max_degree": 3}
    )
    assert main(["run", str(saved(case, tmp_path)), "--no-plots", "--out", "out"]) == 3
    assert "max_degree" in capsys.readouterr().err.splitlines()[-1]
    assert summary_in(tmp_path / "out")["converged"] is False


def test_check_lists_a_case_and_a_mesh(tmp_path, capsys):
    assert main(["example", "random_plate"]) == 0
    for name in ("random_plate.toml", "plate.geo"):
        assert main(["check", name]) == 0
        text = capsys.readouterr().out
        assert all(
            words in text for words in ("area: 1.87433629", "holes: 1", "'hole' (tag", "'insert' (tag")
        )
    assert main(["check", str(saved(SQUARE | {"boundary": {}}, tmp_path))]) == 2
    assert main(["check", str(saved(changed(BAR | RANDOM, random__length=1e-9), tmp_path))]) == 2


def test_an_example_does_not_replace_an_edited_file(tmp_path, capsys):
    (tmp_path / "plate.geo").write_text("// mine")
    assert main(["example", "random_plate"]) == main(["example", "random_plat"]) == 2
    assert "did you mean 'random_plate'" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["plate.geo"]


@pytest.mark.parametrize("arguments", [["run", "absent.toml"], ["check", "absent.msh"], ["plot", "absent"]])
def test_a_missing_file_exits_2(arguments, capsys):
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "absent" in line


def test_a_full_disk_keeps_the_numbers(tmp_path, capsys, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("meshtailor.study.result.write_msh", full)
    assert main(["run", str(saved(BAR | RANDOM, tmp_path)), "--out", "out"]) == 1
    assert "mesh.msh: No space left on device" in capsys.readouterr().err
    assert summary_in(tmp_path / "out")["samples"] == 16


def test_bad_input_under_mpi_is_one_message(mpirun, tmp_path):
    case = saved(changed(SQUARE, diffusion__conductivity="0.9 - x"), tmp_path)
    for arguments, cause in (([case], "conductivity must be positive"), ([case, "--fast"], "--fast")):
        ended = mpirun(3, RUN_CASE, *arguments)
        (line,) = ended.stderr.splitlines()
        assert ended.returncode == 2 and cause in line


ONE_RANK_FAILS = """
import sys
from meshtailor import InputError
from meshtailor.cli import ending

def command():
    comm = ending.world()
    if comm.rank == 1:
        raise InputError("only here")
    comm.barrier()

ending.PATIENCE = 0.1
sys.exit(ending.guarded(command))
"""


def test_an_error_on_one_rank_ends_them_all(mpirun):
    ended = mpirun(2, "-c", ONE_RANK_FAILS, timeout=60)
    assert ended.returncode == 2 and ended.stderr.count("only here") == 1


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_help_loads_nothing_heavy():
    ended = python("import sys, meshtailor.cli.main as m; m._parser().format_help(); print(*sys.modules)")
    assert "argparse" in ended.stdout.split()
    assert not {"numpy", "mpi4py", "pydantic", "dolfinx"} & set(ended.stdout.split())


def test_without_dolfinx_both_routes_are_named():
    ended = python(
        "import sys; sys.modules['mpi4py'] = None; "
        "from meshtailor.cli.main import main; sys.exit(main(['run', 'a']))"
    )
    assert ended.returncode == 1 and "Traceback" not in ended.stderr
    assert "[fenicsx]" in ended.stderr and "conda-forge" in ended.stderr


@pytest.mark.parametrize("style", ["bar", "lines"])
def test_progress_is_a_bar_or_plain_lines(style, capsys, monkeypatch):
    monkeypatch.setenv("MESHTAILOR_PROGRESS", style)
    with Progress(4, "samples") as progress:
        progress.advance(4)
    text = capsys.readouterr().err
    assert ("\r" in text and "4/4" in text) if style == "bar" else text.startswith("4 of 4 samples")


def test_sigterm_ends_every_rank_with_one_line_and_keeps_the_samples(mpirun, tmp_path):
    case = saved(changed(BAR | RANDOM, sampling__samples=5_000_000), tmp_path)
    job = mpirun.start(2, RUN_CASE, case, "--out", "out", stderr=subprocess.PIPE, stdout=subprocess.DEVNULL)
    table = tmp_path / "out" / "samples.csv"
    while not (table.exists() and table.read_text().count("\n") > 1):
        assert job.poll() is None
        time.sleep(0.05)
    job.terminate()
    messages = job.communicate(timeout=60)[1]
    assert messages.count("stopped by SIGTERM") == 1 and "PETSC" not in messages
    assert (
        table.read_text().splitlines()[1].startswith("0,")
        and not (tmp_path / "out" / "summary.json").exists()
    )

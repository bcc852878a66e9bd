import json
import signal
import subprocess

import pytest
from helpers import ROOT, command
from pytest import approx
from typer.testing import CliRunner

import becalm
from becalm._cli.app import app

GRID = "[grid]\nbox = [-8, 8]\nshape = 64\n"
GOOD = GRID + '[problem]\npotential = "2 * x^2"\n'


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def solve_text(folder, text, *options):
    (folder / "problem.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return run("solve", folder / "problem.toml", *options)


def test_json_result_file_and_picture(tmp_path):
    done = solve_text(
        tmp_path, GOOD, "--json", "-o", tmp_path / "out.nc", "--plot", tmp_path / "out.svg"
    )
    facts = json.loads(done.stdout)
    assert (done.exit_code, facts["converged"], facts["warnings"]) == (0, True, [])
    assert facts["energy"] == becalm.load(tmp_path / "out.nc").energy == approx(1)
    assert b"<svg" in (tmp_path / "out.svg").read_bytes()
    assert run("plot", tmp_path / "out.nc").exit_code == 0
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_the_backend_options(tmp_path, backend):
    device = "device1" if backend.name == "array_api_strict" else backend.devices()[-1]
    done = solve_text(tmp_path, GOOD, "--json", "--backend", backend.name, "--device", device)
    assert json.loads(done.stdout)["mu"] == approx(1)


def test_laboratory_units_in_the_summary():
    text = run("solve", ROOT / "examples" / "rubidium.toml").stdout
    assert all(unit in text for unit in ("µm", "Hz", "nK", "beta 4377.629"))


@pytest.mark.parametrize(
    ("text", "word"),
    [
        (GOOD + "beta = 9\n[solver]\nmax_iterations = 1", "ConvergenceWarning"),
        (GOOD + 'terms = [{type = "PowerLaw", strength = -90, power = 6}]', "collapse"),
    ],
)
def test_status_1(tmp_path, text, word):
    done = solve_text(tmp_path, text, "--json")
    assert (done.exit_code, json.loads(done.stdout)["converged"]) == (1, False)
    assert word in done.stdout
    assert word in done.stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GOOD + "betta = 1", "Did you mean 'beta'"),
        (GOOD + "[solvr]\ntol = 1", "Did you mean 'solver'"),
        (GOOD + "tol = 1", "belongs in [solver]"),
        (GOOD + "beta = 1\nBeta = 2", "twice"),
        (GOOD + "beta = 1,5", "decimal point"),
        (GOOD + "[solver]\ntau = 0.1", "takes no tau"),
        (GOOD + '[solver]\nmethod = "slp"', "lacks tau"),
        (GOOD + 'potential_file = "trap.npy"', "not both"),
        (GOOD + 'terms = [{type = "rabbi"}]', "Did you mean 'rabi'"),
        (GOOD + "[sweep]\nbeta = [1]", "becalm sweep"),
        (GOOD + "[experiment]\natoms = 1", "leave potential out"),
        (GOOD.replace("x^2", "__import__('os')"), "unknown name"),
        (GOOD.replace("64", "640000000000000"), "GiB"),
        (GRID + '[problem]\npotential_file = "none.npy"', "does not exist"),
        ("beta = 1\n" + GRID, "after a line [problem]"),
        ("[grid]\nshape = 4", "lacks box"),
        ("", "needs a [grid]"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("#" * 2**21, "limit is 1 MiB"),
        (bytes(range(256)) + bytes(4), "text"),
    ],
    ids=lambda value: repr(value)[-20:],
)
def test_a_mistake_gives_status_2_and_its_cause(tmp_path, text, message):
    done = solve_text(tmp_path, text)
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr


@pytest.mark.parametrize(
    ("option", "name"),
    [("-o", "no/out.nc"), ("-o", "problem.toml"), ("-o", "."), ("--plot", "out.doc")],
)
def test_a_bad_output_path_is_refused_before_the_solve(tmp_path, monkeypatch, option, name):
    monkeypatch.setattr("becalm._cli.solving.solve_quietly", pytest.fail)
    assert solve_text(tmp_path, GOOD, option, tmp_path / name).exit_code == 2


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
def test_files_as_editors_save_them(tmp_path, encoding):
    minus = "-" if encoding == "cp1252" else "−"
    text = f"# café\r\n[Grid]\r\nBOX = [{minus}8, 8]\r\nShape = 64\r\n"
    text += "[PROBLEM]\r\nPotential = “2 × x²”\r\n"
    assert json.loads(solve_text(tmp_path, text.encode(encoding), "--json").stdout)[
        "energy"
    ] == approx(1)


def test_ctrl_c_reports_and_saves_the_state_so_far(tmp_path):
    (tmp_path / "long.toml").write_text(
        GOOD + 'beta = 9\n[solver]\nmethod = "slp"\ntau = 1e-7\nmax_iterations = 100000000'
    )
    arguments = command(
        "solve", tmp_path / "long.toml", "--json", "--progress", "-o", tmp_path / "out.nc"
    )
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        assert b"relaxed energy" in child.stderr.readline()
        child.send_signal(signal.SIGINT)
        facts = json.loads(child.communicate()[0])
    assert (child.returncode, facts["converged"]) == (1, False)
    assert becalm.load(tmp_path / "out.nc").iterations == facts["iterations"] > 0


def test_info():
    text = run("info").stdout
    assert all(name in text for name in ("numpy", "torch", "cupy", "scipy", "fftw", "cpu"))

import csv
import json
import re
import signal
import subprocess
from concurrent.futures import BrokenExecutor
from functools import cache
from itertools import product
from unittest.mock import patch

import pytest
from helpers import ROOT, command
from pytest import approx
from typer.main import get_command
from typer.testing import CliRunner

import becalm
from becalm._api.pipeline.jobs import prepare
from becalm._cli.app import app

GRID = "[grid]\nbox = [-8, 8]\nshape = 64\n"
GOOD = GRID + '[problem]\npotential = "2 * x^2"\n'
built = cache(get_command)  # Typer's runner would take longer over this than most commands do


def run(*arguments):
    with patch("typer.testing._get_command", built):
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


TIGHT = GOOD.replace("[-8, 8]", "[-2, 2]")


def test_the_error_is_printed_and_saved(tmp_path):
    facts = json.loads(solve_text(tmp_path, TIGHT, "--json", "-o", tmp_path / "out.nc").stdout)
    assert 1e-4 < abs(facts["energy"] - 1) < facts["energy_error"] < 0.1
    assert "error" not in facts
    assert becalm.load(tmp_path / "out.nc")._error == facts["energy_error"]
    assert f"error      {facts['energy_error']:.1e}" in solve_text(tmp_path, TIGHT).stdout


def test_ctrl_c_during_the_estimate_loses_only_that(tmp_path, monkeypatch):
    def interrupting(*arguments):
        signal.raise_signal(signal.SIGINT)
        return prepare(*arguments)

    monkeypatch.setattr("becalm._api.accuracy.prepare", interrupting)
    done = solve_text(tmp_path, TIGHT, "--json", "-o", tmp_path / "out.nc")
    assert (done.exit_code, json.loads(done.stdout)["energy_error"]) == (0, None)
    assert becalm.load(tmp_path / "out.nc").converged


@pytest.mark.parametrize(("stated", "flag"), [(1e-9, ()), (0.1, ("--accuracy", 1e-9))])
def test_accuracy(tmp_path, monkeypatch, stated, flag):
    text = TIGHT + f"[solver]\naccuracy = {stated}\n"
    facts = json.loads(solve_text(tmp_path, text, "--json", *flag).stdout)
    assert abs(facts["energy"] - 1) < facts["energy_error"] < 1e-9
    assert (facts["warnings"], facts["box"][0][1] > 3) == ([], True)

    monkeypatch.setattr("becalm._cli.sweeping.draw_table", lambda *_: None)
    (tmp_path / "scan.toml").write_text(text + "[sweep]\nbeta = [0, 30]")
    for options, solved in ((flag, 2), (("--accuracy", 1e-5), 2), (flag, 0)):
        done = run("sweep", tmp_path / "scan.toml", "--json", *options)
        assert json.loads(done.stdout)["solved_now"] == solved
    with (tmp_path / "scan-sweep" / "sweep.csv").open(encoding="utf-8") as stream:
        ideal, dense = csv.DictReader(stream)
    assert abs(float(ideal["energy"]) - 1) < float(ideal["energy_error"]) < 1e-9
    assert float(dense["box_x_hi"]) > float(ideal["box_x_hi"])


@pytest.mark.slow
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


@pytest.mark.slow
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


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


BUGS = [
    ValueError("operands could not be broadcast"),
    TypeError("unsupported operand"),
    KeyError("psi"),
    OverflowError("math range error"),
    ImportError("cannot import name", name="becalm._solvers"),
]
TROUBLES = [
    OSError(28, "No space left on device"),
    MemoryError("no room"),
    ModuleNotFoundError("No module named 'ducc0'", name="ducc0"),
    BrokenExecutor("a worker was killed"),
]


@pytest.mark.parametrize("error", BUGS + TROUBLES, ids=repr)
def test_only_a_bug_gives_status_3_and_a_traceback(tmp_path, monkeypatch, error):
    monkeypatch.setattr("becalm._cli.solving.solve_quietly", failing(error))
    done, bug = solve_text(tmp_path, GOOD, "--json"), error in BUGS
    facts = json.loads(done.stdout)
    assert (done.exit_code, facts["converged"], facts["energy"]) == (3 if bug else 2, False, None)
    assert str(error) in facts["error"]
    assert ("a bug in becalm" in facts["error"]) == ("a bug in becalm" in done.stderr) == bug
    assert ("Traceback" in done.stderr) == (", in fail\n" in done.stderr) == bug


def test_a_bug_in_plot_or_info(monkeypatch):
    for name in ("load", "backend_devices"):
        monkeypatch.setattr(f"becalm._cli.app.{name}", failing(BUGS[0]))
    assert run("plot", "result.nc").exit_code == run("info").exit_code == 3


@pytest.mark.parametrize("error", BUGS[:2] + TROUBLES[:2], ids=repr)
def test_a_bug_at_one_point_of_a_sweep_spoils_no_other(tmp_path, monkeypatch, error):
    def solve_each(tasks, executor, with_errors):
        yield from ((0, error), (1, becalm.solve(tasks[1][0])))

    monkeypatch.setattr("becalm._cli.sweeping.solve_each", solve_each)
    monkeypatch.setattr("becalm._cli.sweeping.draw_table", lambda *_: None)
    (tmp_path / "scan.toml").write_text(GOOD + "[sweep]\nbeta = [1, 0]")
    done, bug = run("sweep", tmp_path / "scan.toml", "--json"), error in BUGS
    facts = json.loads(done.stdout)
    assert (done.exit_code, facts["failed"], "error" in facts) == (3 if bug else 1, 1, bug)
    with (tmp_path / "scan-sweep" / "sweep.csv").open(encoding="utf-8") as stream:
        failed, solved = csv.DictReader(stream)
    assert ("a bug in becalm" in failed["remark"]) == bug
    assert float(solved["energy"]) == approx(1)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_numbers_too_large_to_solve_with_are_not_a_bug(tmp_path):
    done = solve_text(tmp_path, GOOD + 'beta = 1e299\n[solver]\ninitial = "exp(-x^2)"')
    assert done.exit_code == 2
    assert "rescale" in done.stderr


WRONG = ["true", "0", "-1", "2.5", "nan", '""', '"word"', '"~no-such-user/a"', '"a\\u0000"']
WRONG += ["1979-05-27", "[]", "[[]]", "[1]", '[1, "a"]', "[[1, 2], [3]]", "[{a = 1}]", "{type = 3}"]
LABORATORY = {"species": 87, "atoms": 1, "scattering_length_bohr": 1, "trap_hz": [1, 99, 99]}
# A table, its keys that are needed, and those that are tried as well.
KEYS = [
    ("grid", {"box": [-6, 6], "shape": 16}, "boundary"),
    ("problem", {}, "potential potential_file beta omega populations terms"),
    ("problem", {"beta": [[2, 1], [1, 2]]}, "potential potential_file populations"),
    ("experiment", LABORATORY, "rotation_hz dimensions"),
    ("solver", {"max_iterations": 1}, "method accuracy tol starts seed initial initial_file"),
    ("solver", {"max_iterations": 1}, "backend device dtype fft threads"),
    ("solver", {"max_iterations": 1, "method": '"slp"', "tau": 0.1}, "order kappa"),
    (
        "solver",
        {"max_iterations": 1, "method": '"adaptive-slp"', "tau0": 2, "tau_final": 1},
        "ratio",
    ),
    ("solver", {"max_iterations": 1, "method": '"rlbfgs"'}, "memory"),
    ("[problem.terms]", {"type": '"power_law"', "strength": 1, "power": 4}, ""),
    ("[problem.terms]", {"type": '"rabi"', "coupling": 1}, "detuning"),
    ("[problem.terms]", {"type": '"dipolar"', "strength": 1}, "axis"),
    ("sweep", {}, "beta potential terms atoms"),
    ("sweep.beta", {"start": 0, "stop": 1, "count": 1}, ""),
]


@pytest.mark.slow
@pytest.mark.parametrize(("table", "needed", "others"), KEYS, ids=[row[0] for row in KEYS])
def test_no_wrong_value_is_taken_for_a_bug(tmp_path, monkeypatch, table, needed, others):
    monkeypatch.setattr("becalm._cli.sweeping.draw_table", lambda *_: None)
    for key, value in product([*needed, *others.split()], WRONG):
        tables = {"grid": KEYS[0][1], "solver": {"max_iterations": 1}, table: needed | {key: value}}
        text = "".join(
            f"[{name}]\n" + "".join(f"{k} = {v}\n" for k, v in keys.items())
            for name, keys in tables.items()
        )
        (tmp_path / "problem.toml").write_text(text)
        done = run("sweep" if "sweep" in table else "solve", tmp_path / "problem.toml")
        assert done.exit_code in (0, 1, 2), text + done.stderr
        assert "valid TOML" not in done.stderr


@pytest.mark.parametrize(
    ("verb", "option", "value", "message"),
    [
        ("solve", "--backend", "nmupy", "Did you mean 'numpy'"),
        ("solve", "--device", "abacus", "unknown numpy device"),
        ("solve", "--threads", "0", "at least 1"),
        ("solve", "--threads", "9" * 30, "at most"),
        ("solve", "-o", "loop.png", "leads back to itself|symbolic links"),
        ("solve", "--plot", "loop.png", "leads back to itself|symbolic links"),
        ("solve", "--checkpoint", "~no-such-user/run.nc", "does not exist"),
        ("sweep", "--workers", "9" * 30, "--workers 9+ cannot be used"),
        ("sweep", "-o", "problem.toml", "exists"),
    ],
)
def test_a_wrong_option_is_not_taken_for_a_bug(tmp_path, monkeypatch, verb, option, value, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "loop.png").symlink_to("loop.png")
    (tmp_path / "problem.toml").write_text(GOOD + "[sweep]\nbeta = [1]" * (verb == "sweep"))
    done = run(verb, "problem.toml", option, value)
    assert done.exit_code == 2
    assert re.search(message, done.stderr)


def test_an_address_that_dask_refuses_is_not_taken_for_a_bug(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("distributed.Client", failing(ValueError("missing port number")))
    done = run("sweep", "scan.toml", "--dask", "portless")
    assert done.exit_code == 2
    assert "--dask portless cannot be used: missing port" in done.stderr


def test_info():
    text = run("info").stdout
    assert all(name in text for name in ("numpy", "torch", "cupy", "scipy", "fftw", "cpu"))


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ("radius = 5\nshape = [8]", "in a radial [grid]: unknown key 'shape'"),
        ("radius = 5\nz = [0, 1]\npoints = 8", "in a cylindrical [grid]: unknown key 'points'"),
        ("box = [0, 1]\nshape = 8\nwinding = 1", "with no radius: unknown key 'winding'"),
    ],
)
def test_keys_of_one_kind_of_grid_are_refused_in_another(grid, message, tmp_path):
    (tmp_path / "problem.toml").write_text(f"[grid]\n{grid}\n")
    done = run("solve", tmp_path / "problem.toml")
    assert done.exit_code == 2
    assert message in " ".join(done.stderr.split())

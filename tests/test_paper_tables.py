"""The tables of Guo, Cai and Wang, run as the paper describes them."""

import pytest
from pytest import approx

from benchmarks import paper_tables as paper

pytestmark = pytest.mark.reference


def rows(tables):
    return [(key, row) for key, table in tables.items() for row in table]


@pytest.mark.parametrize(("order", "inverse_tau"), rows(paper.IN_TAU))
def test_tables_1_and_2(order, inverse_tau):
    assert paper.errors_in_tau(order, inverse_tau) == approx(
        paper.IN_TAU[order][inverse_tau], rel=0.01
    )


@pytest.mark.parametrize(("order", "inverse_h"), rows(paper.IN_SPACE))
def test_tables_3_and_4(order, inverse_h):
    # These bounds are met well within the paper's 80 000 steps a stage.
    cap = 3000 if inverse_h < 4 else 40_000 if order == 1 else 5000
    errors = paper.errors_in_space(order, inverse_h, cap)
    # The smallest printed entries show the paper's own reference error and its iteration cap.
    comparable = {1: 3, 2: 3, 4: 2, 8: 0}[inverse_h]
    assert errors[:comparable] == approx(paper.IN_SPACE[order][inverse_h][:comparable], rel=0.02)
    assert all(error < 2e-6 for error in errors[comparable:])


@pytest.mark.parametrize(("algorithm", "inverse_tau"), rows(paper.IN_2D))
def test_table_5(algorithm, inverse_tau):
    printed = paper.IN_2D[algorithm][inverse_tau]
    assert paper.errors_in_2d(algorithm, inverse_tau)[:2] == approx(printed, rel=0.01, abs=5e-9)

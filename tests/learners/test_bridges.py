from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fwlearn as fw
from fwlearn.core.columns import Columns
from fwlearn.core.training import Training
from fwlearn.learners.bridges.adversarial import solve_linear
from fwlearn.learners.bridges.moments import BridgeInputs, Equation
from fwlearn.learners.bridges.solvers import kernel
from fwlearn.learners.tuning import TUNING


def problem(seed, rows, proxies=1, curve=np.positive):
    """y = curve(w) + noise, where the noise moves with w but not with z."""
    rng = np.random.default_rng(seed)
    x, z, noise = (
        rng.normal(size=(rows, 2)),
        rng.normal(size=(rows, proxies)),
        rng.normal(size=rows),
    )
    w = 0.8 * z[:, :1] + 0.5 * noise[:, None]
    sides = (BridgeInputs(np.column_stack([np.ones(rows), v, x]), v, x) for v in (w, z))
    y = curve(w[:, 0]) + x[:, 0] + noise
    return Equation(*sides, np.ones(rows), -y), Training(
        x, Columns(((), ())), np.ones(rows), None, 0
    )


@given(st.integers(0, 10**6), st.sampled_from([0.5, 5.0]))
def test_all_rows_as_landmarks_give_the_dense_closed_form(seed, penalty):
    rows = 40
    equation, train = problem(seed, rows)
    g1 = np.random.default_rng(seed).uniform(0.5, 2, rows)
    equation = Equation(equation.unknown_inputs, equation.test_inputs, g1, equation.g2)
    found = fw.KernelBridge(landmarks=rows, penalty=penalty)._solve(equation, train)

    # The adversary's best reply to a residual r is worth r' V r, with V as for kernel ridge.
    k_f, k_g = (kernel(side, side, 1.0) for side in (equation.unknown_inputs, equation.test_inputs))
    linear, tests, eye = equation.unknown_inputs.linear, equation.test_inputs.linear, np.eye(rows)
    s = np.linalg.inv(eye + k_g / TUNING.kernel_test_penalty)
    value = eye - s + s @ tests @ np.linalg.solve(tests.T @ s @ tests, tests.T @ s)
    value += TUNING.linear_emphasis * tests @ np.linalg.pinv(tests)
    # By the representer theorem f = linear b + K c, which solves these stationarity conditions.
    pulled, on_g2 = g1[:, None] * value * g1, g1 * (value @ equation.g2)
    system = np.block(
        [
            [linear.T @ pulled @ linear, linear.T @ pulled @ k_f],
            [pulled @ linear, pulled @ k_f + penalty * np.mean(g1**2) * eye],
        ]
    )
    coef = np.linalg.solve(system, -np.r_[linear.T @ on_g2, on_g2])
    assert_allclose(found(equation.unknown_inputs), np.hstack([linear, k_f]) @ coef, atol=1e-7)


@given(st.integers(0, 10**6), st.integers(1, 3))
def test_the_linear_sieve_is_two_stage_least_squares(seed, proxies):
    equation, train = problem(seed, 80, proxies)
    regressors, instruments = equation.unknown_inputs.linear, equation.test_inputs.linear
    first_stage = instruments @ np.linalg.lstsq(instruments, regressors)[0]
    textbook = regressors @ np.linalg.lstsq(first_stage, -equation.g2)[0]
    found = fw.SieveBridge(degree=1)._solve(equation, train)
    assert_allclose(found(equation.unknown_inputs), textbook, atol=1e-10)


@pytest.mark.parametrize("bridge", [fw.KernelBridge(), fw.SieveBridge()], ids=str)
def test_tuning_bends_only_when_it_must(bridge):
    for curve, tolerance in ((np.positive, 0.08), (np.square, 0.4)):
        equation, train = problem(0, 4000, curve=curve)
        truth = curve(equation.unknown_inputs.main_inputs[:, 0]) + train.x[:, 0]
        found = bridge._solve(equation, train)
        assert np.std(found(equation.unknown_inputs) - truth) < tolerance
        assert found.moment_error < 2.5
    equation, train = problem(0, 4000, curve=np.square)
    assert (
        np.std(fw.SieveBridge(degree=1)._solve(equation, train)(equation.unknown_inputs) - truth)
        > 1
    )


@pytest.mark.parametrize(("slope", "kept"), [(2.0, (0.97, 1.0)), (0.0, (0.0, 0.6))])
def test_an_optional_column_is_shrunk_unless_it_is_clearly_needed(slope, kept):
    equation, train = problem(0, 400, curve=lambda w: slope * w)
    w_last = [0, 2, 3, 1]
    unknown = replace(equation.unknown_inputs, linear=equation.unknown_inputs.linear[:, w_last])
    first_stage = (
        equation.test_inputs.linear
        @ np.linalg.lstsq(equation.test_inputs.linear, unknown.linear)[0]
    )
    textbook = np.linalg.lstsq(first_stage, -equation.g2)[0][-1]
    solution = solve_linear(
        replace(equation, unknown_inputs=replace(unknown, shrinkage_thresholds=(400.0,))), train
    )
    found = np.linalg.lstsq(unknown.linear, solution(unknown))[0][-1]
    assert kept[0] < found / textbook < kept[1]

import numpy as np
import pytest

from metersync.estimation.estimator import Estimator
from metersync.grid.powerflow import PowerFlow


def textbook(feeder, probes, measured):
    """Dense Gauss-Newton with finite-difference Jacobians: the estimate, and its currents' sds."""
    solver, count = PowerFlow(feeder), len(feeder.loads)
    z = np.hstack([measured.p_kw, measured.q_kvar, measured.controls])[0]
    sd = np.hstack([measured.p_sd_kw, measured.q_sd_kvar, measured.controls_sd])[0]
    # A smaller nudge is less exact: the differences then show the power flow's rounding.
    x, nudge = z.copy(), np.diag(sd / 5)
    z = np.r_[z, measured.voltage_v[0], measured.sensed[0]]
    weight = np.r_[sd, measured.voltage_sd_v[0], measured.sensed_sd[0]] ** -2.0 * ~np.isnan(z)

    def flow(x):
        kva = x[:, :count] + 1j * x[:, count : 2 * count]
        return solver.solve(kva, x[:, 2 * count :], tolerance_pu=1e-11)

    def h(x):
        at = flow(x)
        return np.hstack([x, at.meter_v, probes.evaluate(at.node_v, at.conductor_a)[0]])

    for _ in range(12):
        jacobian = (h(x + nudge) - h(x - nudge)).T / (2 * nudge.diagonal())
        gain = jacobian.T @ (weight[:, None] * jacobian)
        x += np.linalg.solve(gain, jacobian.T @ (weight * np.nan_to_num(z - h(x[None])[0])))
    slopes = (flow(x + nudge).conductor_a - flow(x - nudge).conductor_a).T / (2 * nudge.diagonal())
    variance = np.einsum("ij,jk,ik->i", slopes, np.linalg.inv(gain), slopes.conj()).real
    return flow(x[None]), np.sqrt(variance)


@pytest.mark.parametrize("seed", [1, 2])
def test_equals_a_dense_textbook_estimator(feeder, probes, draw, seed):
    _, measured = draw(1, seed)
    measured.voltage_v[0, ::3] = measured.sensed[0, ::5] = np.nan
    expected, expected_sd_a = textbook(feeder, probes, measured)
    found = Estimator(feeder, probes, tolerance_pu=1e-8).estimate(measured)
    assert found.fit.converged.all()
    np.testing.assert_allclose(found.flow.meter_v, expected.meter_v, rtol=1e-6)
    np.testing.assert_allclose(found.flow.conductor_a, expected.conductor_a, atol=1e-3)
    np.testing.assert_allclose(found.sd.conductor_a[0], expected_sd_a, rtol=2e-3, atol=1e-4)


def test_sds_match_monte_carlo(feeder, probes, draw):
    truth, measured = draw(1500)
    found = Estimator(feeder, probes).estimate(measured)
    errors = {
        "conductor_a": found.flow.conductor_a - truth.conductor_a,
        "node_v": (np.abs(found.state.node_v) - np.abs(truth.node_v))[:, :-1],
        "meter_v": found.flow.meter_v - truth.meter_v,
        "p_kw": found.state.load_kva.real - feeder.loads.model_kva.real,
        "q_kvar": found.state.load_kva.imag - feeder.loads.model_kva.imag,
        "controls": found.state.controls - truth.controls,
    }
    for name, error in errors.items():
        seen, stated = (np.sqrt(np.mean(abs(x) ** 2, 0)) for x in (error, vars(found.sd)[name]))
        np.testing.assert_allclose(seen, stated, rtol=0.08, atol=1e-4, err_msg=name)
    assert found.fit.chi_square.mean() == pytest.approx(found.fit.freedom.mean(), rel=0.03)
    np.testing.assert_allclose(found.fit.normalized.std(axis=0), 1, rtol=0.08)


def test_zero_injections_are_exact(feeder, probes, draw):
    found = Estimator(feeder, probes).estimate(draw(4)[1])
    current_a, names = found.flow.conductor_a, np.array(feeder.conductors.element)
    into, out_of = (current_a[:, names == name] for name in ("line.breaker", "reactor.limiter"))
    np.testing.assert_allclose(into, out_of, atol=1e-4)


def test_a_warm_start_saves_iterations(feeder, probes, draw):
    estimator, (_, measured) = Estimator(feeder, probes), draw(6)
    cold = estimator.estimate(measured)
    warm = estimator.estimate(measured, cold.state)
    assert warm.fit.iterations.max() < cold.fit.iterations.min()
    np.testing.assert_allclose(warm.flow.meter_v, cold.flow.meter_v, rtol=1e-5)


def test_one_earlier_state_can_start_every_step(feeder, probes, draw):
    estimator, measured = Estimator(feeder, probes), draw(1)[1].at(np.zeros(20, int))
    cold = estimator.estimate(measured)
    warm = estimator.estimate(measured, cold.state.at(slice(1)))
    assert warm.fit.converged.all()
    assert warm.fit.iterations.max() < cold.fit.iterations[0]
    np.testing.assert_allclose(warm.flow.meter_v, cold.flow.meter_v, rtol=1e-5)


def test_a_step_that_diverges_is_marked_and_spoils_no_other(feeder, probes, draw):
    truth, measured = draw(8)
    measured.p_kw[2] *= 400
    measured.voltage_v[2] = measured.sensed[2] = np.nan
    found = Estimator(feeder, probes).estimate(measured)
    others = np.arange(8) != 2
    assert found.fit.converged.tolist() == others.tolist()
    np.testing.assert_allclose(found.flow.meter_v[others], truth.meter_v[others], rtol=0.005)


def test_states_alone_are_the_same_answer(feeder, probes, draw):
    estimator, (_, measured) = Estimator(feeder, probes), draw(6)
    state, converged = estimator.states(measured)
    assert converged.all()
    expected = estimator.estimate(measured).state
    np.testing.assert_allclose(state.node_v, expected.node_v, rtol=2e-5, atol=1e-3)

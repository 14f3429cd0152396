"""Parts that run without complaint and give wrong answers. Each check says what the slip is."""

import copy

import numpy as np
import pytest
from scipy.linalg import block_diag

from ssm import Correction, Gaussian, NoiseModel
from ssm.sensors import TDOA, zigzag
from ssm.testing import check_dynamics, check_integrator, check_noise, check_sensor, check_update
from tests.testing.parts import (
    ByHand,
    Coasting,
    Radar,
    SecondOrder,
    Solved,
    Unicycle,
    Wide,
    log_likelihood,
    surprises,
    transition,
    updating,
    variant,
    white,
    wrap,
)

UNCOUPLED = "component 1 raises component 0 over time, but in propagate it does not"


def slips(**cases):
    return pytest.mark.parametrize("case", cases.values(), ids=list(cases))


def rejects(check, part, message, *arguments, **options):
    with pytest.raises(AssertionError, match=f"Broken.*{message}"):
        check(copy.deepcopy(part), *arguments, examples=3, **options)


def moving(propagate, **members):
    return variant(Coasting, propagate=lambda _, x, dt: propagate(x, dt), **members)


def noisy(process_noise):
    return variant(Coasting, process_noise=lambda _, dt: process_noise(dt))


def in_integers(states, dt):
    matrix = np.array([[1, 0], [0, 1]])
    matrix[0, 1] = dt
    return states @ matrix.T


def first_dt(self, states, dt):
    return states @ vars(self).setdefault("matrix", transition(dt)).T


def diagonal(_, dt):
    return dt * np.eye(2)


@slips(
    transposed=(moving(lambda x, dt: x @ transition(dt)), UNCOUPLED),
    backwards=(moving(lambda x, dt: x @ transition(-dt).T), UNCOUPLED),
    integer_matrix=(moving(in_integers), UNCOUPLED),
    sign_in_q=(noisy(lambda dt: white(dt) * [[1, -1], [-1, 1]]), "component 1 lowers component 0"),
    q_reversed=(noisy(lambda dt: white(dt)[::-1, ::-1]), "component 0 raises component 1"),
    order_of_components=(
        moving(
            lambda x, dt: x @ np.kron(transition(dt), np.eye(2)).T,
            process_noise=lambda _, dt: block_diag(white(dt), white(dt)),
        ),
        UNCOUPLED,
    ),
    q_over_dt=(noisy(lambda dt: np.eye(2) / dt), "grows as dt shrinks"),
    speed_over_dt=(moving(lambda x, dt: x @ transition(1 / dt).T), "further as dt shrinks"),
    first_dt_kept=(variant(Coasting, propagate=first_dt), "propagate depends on earlier calls"),
    first_q_kept=(
        variant(Coasting, process_noise=lambda self, dt: vars(self).setdefault("q", white(dt))),
        "process_noise depends on earlier calls",
    ),
    undeclared_heading=(variant(Unicycle, angles=()), r"list 2 in Broken\.angles"),
    wrong_angle=(variant(Unicycle, angles=(1,)), r"list 2 in Broken\.angles"),
    degrees=(variant(Unicycle, to_radians=np.pi / 180, half_turn=None), "grows by 360"),
    jacobian_transposed=(
        variant(Coasting, jacobian=lambda _, x, dt: transition(dt).T),
        "it is transposed",
    ),
    jacobian_of_the_rate=(
        variant(Coasting, jacobian=lambda _, x, dt: np.eye(2, k=1)),
        "not the derivative",
    ),
)
def test_dynamics(case):
    rejects(check_dynamics, *case)


def test_a_heading_that_wraps_in_degrees():
    part = variant(Unicycle, angles=(), to_radians=np.pi / 180, half_turn=180)
    rejects(check_dynamics, part, "in degrees", Gaussian([0, 0, 0], [1, 1, 150**2]))


@slips(
    dt_ignored=(moving(lambda x, dt: x @ transition(0.1).T), "propagate"),
    dt_twice=(moving(lambda x, dt: x @ transition(dt**2).T), "propagate"),
    decay_a_step=(moving(lambda x, dt: 0.99 * x @ transition(dt).T), "propagate"),
    integer_matrix=(moving(in_integers, process_noise=diagonal), "propagate"),
    constant_q=(noisy(lambda dt: np.eye(2)), "process_noise"),
    deviation_in_q=(noisy(lambda dt: np.sqrt(dt) * np.eye(2)), "process_noise"),
    q_squared=(noisy(lambda dt: dt**2 * np.eye(2)), "process_noise"),
)
def test_dynamics_on_uneven_steps(case):
    rejects(check_dynamics, case[0], f"{case[1]} does not scale with dt", uneven=True)


def test_a_solver_is_told_of_the_tolerance_and_a_fault_is_not_excused_by_it():
    with pytest.raises(AssertionError, match=r"relative difference of .* pass tolerance=1e-0\d"):
        check_dynamics(Solved(), Gaussian([0, 0], [1, 1]), dt=0.5)
    part = variant(Solved, jacobian=lambda _, x, dt: np.eye(2))
    rejects(check_dynamics, part, "not the derivative", dt=0.1, tolerance=1e-4)
    rejects(check_dynamics, moving(lambda x, dt: x - x.mean() / 10), "batch", tolerance=1e-4)


@pytest.mark.parametrize("tolerance", [0, -1, 1, np.nan])
def test_a_tolerance_out_of_range(tolerance):
    with pytest.raises(ValueError, match="tolerance"):
        check_sensor(Radar(), 2, tolerance=tolerance)


def bearing(function, **members):
    return variant(Radar, bearing=lambda _, east, north: function(north, east), **members)


def first_state(self, states):
    return Radar().measure(states - vars(self).setdefault("origin", states[0].copy()))


@pytest.mark.parametrize("states", [2, Gaussian([900, 400], [100, 100])], ids=["about", "aside"])
@slips(
    undeclared=(variant(Radar, angles=()), r"jumps by 6.28.* list 1 in Broken\.angles"),
    wrong_channel=(variant(Radar, angles=(0,)), r"list 1 in Broken\.angles"),
    from_north=(bearing(lambda y, x: np.arctan2(x, y) % (2 * np.pi), angles=()), "is an angle"),
    degrees=(bearing(lambda y, x: np.degrees(np.arctan2(y, x))), "in degrees; give radians"),
    first_state_kept=(variant(Radar, measure=first_state), "depends on earlier calls"),
    jacobian_negated=(
        variant(Radar, measure=lambda _, x: x[:, :2], jacobian=lambda _, x: -np.eye(2, len(x))),
        "it has the wrong sign",
    ),
)
def test_sensor(case, states):
    rejects(check_sensor, *case, states)


@slips(
    arctan=(bearing(lambda y, x: np.arctan(y / x)), r"write arctan2\(y, x\)"),
    undeclared_degrees=(bearing(lambda y, x: np.degrees(np.arctan2(y, x)), angles=()), "degrees"),
    compass=(bearing(lambda y, x: wrap(x), angles=()), "is an angle"),
)
def test_a_sensor_that_jumps_where_it_is_used(case):
    rejects(check_sensor, *case, 2)


@slips(
    no_half=(variant(SecondOrder, half=1.0), "wrong mean on a quadratic"),
    half_twice=(variant(SecondOrder, half=0.25), "wrong mean on a quadratic"),
    subtracted=(variant(SecondOrder, half=-0.5), "wrong mean on a quadratic"),
    curved_by_variances=(
        variant(SecondOrder, curved=lambda _, cov: np.diag(np.sqrt(np.diag(cov)))),
        "wrong mean on a quadratic",
    ),
    no_root=(variant(SecondOrder, axes=lambda _, cov: cov), "cross is not"),
    root_transposed=(
        variant(SecondOrder, axes=lambda _, cov: SecondOrder().axes(cov).T),
        "cross is not",
    ),
    root_by_entry=(variant(SecondOrder, axes=lambda _, cov: np.sqrt(abs(cov))), "cross is not"),
    no_correlations=(
        variant(SecondOrder, axes=lambda _, cov: np.diag(np.sqrt(np.diag(cov)))),
        "cross is not",
    ),
    first_root_kept=(
        variant(
            SecondOrder,
            axes=lambda self, cov: vars(self).setdefault(str(len(cov)), SecondOrder().axes(cov)),
        ),
        "cross is not",
    ),
)
def test_integrator(case):
    with pytest.raises(AssertionError, match=f"Broken.moments.*{case[1]}"):
        check_integrator(case[0])


def judging(**methods):
    return variant(Wide, **{k: lambda _, r, b, f=f: f(r) + 0 * r for k, f in methods.items()})


@slips(
    weight_1000=(judging(weight=lambda r: 1000.0), "1e.03 times an inlier's precision"),
    weight_1=(judging(weight=lambda r: 1.0), "below 1"),
    weight_scaled=(judging(weight=lambda r: 1000 / (1 + r)), "times an inlier's precision"),
    weight_of_deviation=(judging(weight=lambda r: 0.01), "divides the variance"),
    no_logarithm=(judging(evidence=lambda r: 0.01 * np.exp(-1e-4 * r / 2)), "must be a logarithm"),
    flat_density=(judging(evidence=lambda r: 0.01), "must be a logarithm"),
    inverted_weight=(judging(evidence=lambda r: (np.log(1e4) - 1e-4 * r) / 2), "a logarithm"),
    no_constant=(judging(evidence=lambda r: -1e-4 * r / 2), "total is 100, not 1"),
    no_half=(judging(evidence=lambda r: np.log(1e-4) - 1e-4 * r / 2), "total is 0.01, not 1"),
    marks_inverted=(variant(Wide, marks=lambda _, u: u < 0.8), "draws 20% inliers"),
    variance_as_deviation=(variant(Wide, root=lambda _, cov: cov), "use its square root"),
)
def test_noise(case):
    rejects(check_noise, *case)


def test_samples():
    def swapped(_, *arguments):
        errors, outliers = Wide().sample(*arguments)
        return errors, ~outliers

    rejects(check_noise, variant(NoiseModel, sample=swapped), "True means an outlier")
    sensor = TDOA(zigzag(4), 50.0)
    rejects(check_noise, variant(Wide, root=lambda _, cov: cov), "times the sensor's", sensor)
    alone = variant(Wide, root=lambda _, cov: np.diag(np.sqrt(np.diag(cov))))
    rejects(check_noise, alone, "without the correlations", sensor)


def stepping(factor):
    return variant(ByHand, step=lambda _, seen: factor * ByHand().step(seen))


def assuming(noise):
    return updating(lambda seen: Correction(seen.condition(noise=noise(seen.noise))))


def narrowing(cov):
    return variant(ByHand, cov=lambda _, seen: cov(seen))


def reporting(extras):
    return variant(ByHand, extras=lambda _, seen: extras(seen))


def squared(seen):
    rest = (
        np.eye(len(seen.prior.cov))
        - ByHand().gain(seen) @ (np.linalg.pinv(seen.prior.cov) @ seen.cross).T
    )
    return rest @ seen.prior.cov @ rest.T + 1e-9 * seen.prior.cov.max() * np.eye(len(rest))


@slips(
    gain_negated=(stepping(-1), "-1 times as far .* check the signs"),
    gain_zero=(stepping(0), "never moves the mean"),
    gain_tenfold=(stepping(10), "10 times as far"),
    gain_doubled=(stepping(2), "2 times as far"),
    gain_halved=(stepping(0.5), "0.5 times as far"),
    no_inverse=(
        variant(ByHand, step=lambda _, s: s.cross @ (s.cov + s.noise) @ s.residual),
        "the gain is cross @ inv",
    ),
    gain_over_r=(
        variant(ByHand, step=lambda _, s: s.cross @ np.linalg.solve(s.noise, s.residual)),
        "the gain is cross @ inv",
    ),
    size_of_residual=(
        variant(ByHand, step=lambda self, s: self.gain(s) @ abs(s.residual)),
        "never moves the mean towards a reading",
    ),
    p_zero=(narrowing(lambda s: 0 * s.prior.cov), "too sure.* a variance of zero"),
    p_tenth=(narrowing(lambda s: ByHand().cov(s) / 10), "too sure.* 10 times smaller"),
    half_of_joseph=(narrowing(squared), "too sure"),
    p_added=(narrowing(lambda s: 2 * s.prior.cov - ByHand().cov(s)), "learns nothing"),
    r_hundredth=(assuming(lambda noise: noise / 100), "too sure"),
    r_squared=(assuming(lambda noise: noise @ noise), "too sure"),
    r_root=(assuming(lambda noise: np.sqrt(np.diag(noise))), "a deviation in place of a variance"),
    r_inverted=(assuming(np.linalg.inv), "too sure"),
    weights_inverted=(
        updating(lambda s: Correction(s.condition(weights=np.clip(surprises(s) / 9, 1, 1e3)))),
        "must fall as the residual grows",
    ),
    flags_inverted=(reporting(lambda s: {"outliers": surprises(s) < 9}), "calls a perfect reading"),
    flags_unused=(reporting(lambda s: {"outliers": surprises(s) > 9}), "follows it in full"),
    cost_for_likelihood=(reporting(lambda s: {"log_likelihood": -log_likelihood(s)}), "its sign"),
    negative_nis=(reporting(lambda s: {"nis": -surprises(s).sum()}), "negative nis"),
)
def test_update(case):
    rejects(check_update, *case)


def test_ignored_correlations():
    rejects(check_update, assuming(np.diag), "ignores the correlations", correlated=True)

"""Sequential checking against exact chains, exact enumeration and independent values."""

import math
from collections import defaultdict

import jax
import mpmath
import numpy as np
import pytest
from scipy.linalg import eig, expm
from scipy.special import gammainc

from renewal import Grid, InputError, solve
from renewal._programs import program
from renewal.laws import Exponential, Fixed, Gamma, Mixture, Uniform, Weibull
from renewal.models.sequential_checking import SequentialChecking, k_out_of_n
from renewal.validation import simulate

pytestmark = pytest.mark.usefixtures("interpreted")

STUDY = SequentialChecking(
    generator=k_out_of_n(2, 5, 0.1),
    good_states=2,
    restart=[[0.8, 0.2, 0, 0], [0.6, 0.3, 0.1, 0]],
    inspection=[Fixed(value) for value in (2, 1, 0.5, 0.5)],
    maintenance=Gamma(2, rate=4),
)
AT_TIME = ("reliability", "failure_probability", "failure_rate", "unmaintained_reliability")
BETA = "asymptotic_failure_rate"


@program
def on_one_level(model, grid):
    """It is traced in a third of the time of `solve`."""
    return model.evaluate(grid)


def values(model, grid, names=None):
    found = on_one_level(model, grid)
    return {name: found[name] for name in names or found}


@jax.jit
def compiled(model, grid):
    """For a long lattice, whose loop would take the interpreter many seconds."""
    found = model.evaluate(grid)
    return {name: found[name] for name in AT_TIME}


def close(value, rel):
    return pytest.approx(value, rel=rel, abs=0)


def markov(generator, inspections, stops, restart=STUDY.restart, start=0):
    return SequentialChecking(
        generator=generator,
        good_states=2,
        restart=restart,
        inspection=[Exponential(rate=rate) for rate in inspections],
        maintenance=[[Exponential(rate=rate) for rate in row] for row in stops],
        start=start,
        time=[0.0, 1.3, 8.0],
    )


def exact_chain(model):
    """Every result in 60 digits, from the chain of (state last seen, true state) and stops."""
    rates, restart = model.generator, model.restart

    def jumps(state):
        kind, one, other = state
        if kind == "stop":
            yield ("run", other, other), model.maintenance[one - 2][other].rate
            return
        yield from ((("run", one, to), rates[other, to]) for to in range(4) if to != other)
        checks = mpmath.mpf(float(model.inspection[one].rate))
        if other < 2:
            yield ("run", other, other), checks
        else:
            yield from ((("stop", other, to), checks * restart[other - 2, to]) for to in range(4))

    states = [("run", int(model.start), int(model.start))]
    for state in states:
        states += [to for to, rate in jumps(state) if rate > 0 and to not in states]
    size = len(states)
    with mpmath.workdps(60):
        chain, exits = mpmath.zeros(size), mpmath.zeros(size, 1)
        for row, state in enumerate(states):
            lack = -math.fsum(rates[state[2]]) if state[0] == "run" else 0
            exits[row] = lack if lack > 1e-15 * -rates[state[2], state[2]] else 0
            chain[row, row] -= exits[row]
            for to, rate in jumps(state):
                if rate > 0:
                    chain[row, states.index(to)] += float(rate)
                    chain[row, row] -= float(rate)
        sojourns = -(chain**-1)
        lived = sojourns[0, :]
        checked = [
            (lived[row] * float(model.inspection[seen].rate), now >= 2)
            for row, (kind, seen, now) in enumerate(states)
            if kind == "run"
        ]
        exact = {
            "mttf": sum(lived),
            "inspection_rate": sum(count for count, _ in checked) / sum(lived),
            "maintenance_rate": sum(count for count, stops in checked if stops) / sum(lived),
        }
        # Powers of a positive matrix lose nothing in floats, and tend to the Perron projection.
        sojourns = np.array(sojourns.tolist(), dtype=float)
    projection = sojourns
    for _ in range(30):
        projection = projection @ projection / np.trace(projection) ** 2
    exact[BETA] = 1 / np.trace(projection @ sojourns) * np.trace(projection)
    exact["asymptotic_constant"] = projection[0].sum() / np.trace(projection)
    chain, exits = (np.array(each.tolist(), dtype=float) for each in (chain, exits))
    full = np.pad(np.hstack([chain, exits]), ((0, 1), (0, 0)))
    rows = np.array([expm(full * time)[0] for time in model.time])
    exact["reliability"], exact["failure_probability"] = rows[:, :-1].sum(axis=1), rows[:, -1]
    exact["failure_rate"] = rows[:, :-1] @ exits[:, 0] / exact["reliability"]
    alone = [expm(rates * time)[int(model.start)].sum() for time in model.time]
    exact["unmaintained_reliability"] = alone
    exact["unmaintained_mttf"] = np.linalg.solve(-rates, np.ones(4))[int(model.start)]
    return {name: np.array(value, dtype=float) for name, value in exact.items()}


def random_markov(seed):
    rng = np.random.default_rng(seed)
    rates = rng.uniform(0, 0.6, (4, 4)) * (rng.random((4, 4)) < 0.5) + 0.2 * np.eye(4, k=1)
    exits = rng.uniform(0.05, 0.4, 4) * [0, 0, 1, 1]
    rates -= np.diag(rates.sum(axis=1) + exits)
    stops, restart = rng.uniform(0.5, 3, (2, 4)), rng.dirichlet(np.ones(4), 2)
    return markov(rates, rng.uniform(0.5, 3, 4), stops, restart, rng.integers(4))


FAST, STOPS = [1, 2, 3, 3], [[2, 3, 1, 1], [1, 0.7, 2, 1]]
CHAINS = {
    "two out of five": markov(STUDY.generator, FAST, STOPS),
    "degraded start": markov(STUDY.generator, FAST, STOPS, start=3),
    "rare failure": markov(k_out_of_n(2, 5, 2.0**-15), FAST, STOPS),
    "very rare failure": markov(k_out_of_n(2, 5, 2.0**-30), FAST, STOPS),
    "equal rates": markov(np.eye(4, k=1) - np.eye(4), FAST, STOPS),
    "slow maintenance": markov(STUDY.generator, FAST, np.full((2, 4), 0.01)),
    "rare inspection": markov(STUDY.generator, [0.01] * 4, STOPS),
    "start left for good": markov(STUDY.generator, FAST, STOPS, [[0, 1, 0, 0], [0, 0.5, 0.5, 0]]),
    "start outlasts the rest": markov(
        [[-0.01, 0.01, 0, 0], [0, -1, 1, 0], [0, 0, -2, 1], [0, 0, 0, -2]],
        FAST,
        STOPS,
        [[0, 1, 0, 0], [0, 0.5, 0.5, 0]],
    ),
    "two closed classes": markov(
        [[-1, 0.5, 0, 0.5], [0, -0.4, 0.4, 0], [0, 0, -0.3, 0], [0, 0, 0, -0.2]],
        FAST,
        STOPS,
        [[0, 1, 0, 0], [0, 0, 0, 1]],
    ),
    "hardly any survive": markov(k_out_of_n(2, 5, 2.0), FAST, [[9, 8, 9, 9], [7, 8, 9, 9]]),
    "stiff": markov(
        [[-0.5, 0.5, 0, 0], [2.0**23, -(2.0**24), 2.0**23, 0], [0, 0, -0.3, 0.3], [0, 0, 0, -0.2]],
        FAST,
        STOPS,
    ),
    **{f"random {seed}": random_markov(seed) for seed in range(4)},
}


@pytest.fixture(scope="module")
def chain_grid():
    sizes = np.max([model.plan().sizes for model in CHAINS.values()], axis=0)
    return Grid(level=3, steps=48, lags=48, sizes=tuple(sizes.tolist()))


@pytest.mark.parametrize("case", CHAINS)
def test_exponential_durations_make_a_markov_chain(case, chain_grid):
    found = values(CHAINS[case], chain_grid)
    for name, exact in exact_chain(CHAINS[case]).items():
        # The stiff chain has a layer at time 0 that the steps cannot see, and `expm` is rough.
        rel = 1e-6 if case == "stiff" and name in AT_TIME else 1e-8
        assert np.asarray(found[name]) == pytest.approx(exact, rel=rel, abs=1e-60), name


@pytest.mark.parametrize(
    ("case", "rate"),
    [("two out of five", 0.2), ("equal rates", 1), ("start outlasts the rest", 0.01)],
)
def test_unmaintained_rate_is_that_of_the_slowest_state(case, rate, chain_grid):
    assert values(CHAINS[case], chain_grid)[f"unmaintained_{BETA}"] == close(rate, 1e-12)


@pytest.mark.parametrize("case", ["stiff", "random 0", "random 1", "random 2", "random 3"])
def test_unmaintained_rate_is_the_top_eigenvalue(case, chain_grid):
    model = CHAINS[case].replace(start=0)
    exact = 1 / np.linalg.eigvals(np.linalg.inv(-model.generator)).real.max()
    assert values(model, chain_grid)[f"unmaintained_{BETA}"] == close(exact, 1e-10)


def test_long_run_agrees_with_laplace_inversion():
    reference = {
        BETA: (0.002483736239063265, 2.5e-12),
        "asymptotic_constant": (1.0013749557647258, 1e-9),
        "mttf": (403.17291925171776, 4e-7),
    }
    solution = solve(STUDY, results=list(reference))
    for name, (value, error) in reference.items():
        assert abs(solution[name].value - value) <= error
        assert solution[name].error < 1e-9 * value
    assert solution.notes[0] == "H1 holds: I is the states 0, 1, 2"


@pytest.fixture(scope="module")
def study_grid():
    """Room for the study and for the uneven intervals below, so that they share one program."""
    return Grid(steps=768, lags=768, ticks=768, sizes=STUDY.replace(time=200).plan().sizes)


@pytest.mark.parametrize(("time", "exact"), [(7.3, 0.9833922576993839), (50, 0.8844292119943212)])
def test_reliability_agrees_with_laplace_inversion(time, exact, study_grid):
    found = values(STUDY.replace(time=time), study_grid, AT_TIME)
    assert found["reliability"] == pytest.approx(exact, abs=1e-8)


def test_reliability_tends_to_its_exponential_equivalent(study_grid):
    found = values(STUDY.replace(time=200), study_grid, AT_TIME)
    rate, constant = 0.002483736239063265, 1.0013749557647258
    assert found["reliability"] * math.exp(200 * rate) == close(constant, 1e-8)
    assert found["failure_rate"] == close(rate, 1e-8)


def intervals(model, horizon):
    """Each interval that can begin: (running time so far, stops so far, state, probability)."""
    lengths = np.array([law.value for law in model.inspection])
    moves = [expm(model.generator * length)[state] for state, length in enumerate(lengths)]
    level = {((0, 0, 0, 0), 0, int(model.start)): 1.0}
    while level:
        following = defaultdict(float)
        for (counts, stops, state), chance in level.items():
            if lengths @ counts > horizon:
                continue
            yield lengths @ counts, stops, state, chance
            counts = tuple(count + (at == state) for at, count in enumerate(counts))
            for to, weight in enumerate(moves[state][:2]):
                following[counts, stops, to] += chance * weight
            for to, weight in enumerate(moves[state][2:] @ model.restart):
                following[counts, stops + 1, to] += chance * weight
        level = {key: chance for key, chance in following.items() if chance > 1e-18}


def failure_probability(model, time, stopped_at_most):
    """Sum over intervals of the failures whose running time and stops together fit in `time`."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    rates, vectors = np.linalg.eig(model.generator)
    exits = np.linalg.solve(vectors, -model.generator.sum(axis=1))
    total = 0.0
    for begun, stops, state, chance in intervals(model, time):
        span = min(model.inspection[state].value, time - begun)
        span, fits = stopped_at_most(stops, time - begun, span)
        since = span * (nodes + 1) / 2
        density = np.exp(since[:, None] * rates) @ (vectors[state] * exits)
        total += chance * span / 2 * weights @ (density * fits(since))
    return total


UNEVEN = [(0.83, 0.41, 0.29, 0.5), (math.sqrt(0.7), math.pi / 7, math.e / 9, 0.5)]


@pytest.mark.parametrize("lengths", UNEVEN)
def test_uneven_intervals_with_random_stops_agree_with_enumeration(lengths, study_grid):
    def gamma_stops(stops, left, span):
        return span, lambda since: gammainc(2 * stops, 4 * (left - since)) if stops else 1.0

    model = STUDY.replace(inspection=list(map(Fixed, lengths)), time=6.1)
    exact = failure_probability(model, 6.1, gamma_stops)
    found = values(model, study_grid, AT_TIME)
    assert found["failure_probability"] == pytest.approx(exact, abs=1e-10)


@pytest.mark.parametrize("stop", [0.0, 0.37, math.sqrt(0.1)])
@pytest.mark.parametrize("lengths", UNEVEN)
def test_fixed_durations_agree_with_enumeration(lengths, stop):
    def fixed_stops(stops, left, span):
        return np.clip(left - stops * stop, 0, span), lambda since: 1.0

    model = STUDY.replace(inspection=list(map(Fixed, lengths)), maintenance=Fixed(stop), time=6.1)
    found = compiled(model, Grid(ticks=4096, sizes=model.plan().sizes))
    exact = failure_probability(model, 6.1, fixed_stops)
    assert found["failure_probability"] == pytest.approx(exact, abs=1e-11)
    assert found["reliability"] == pytest.approx(1 - exact, abs=1e-11)


def paper_matrix(beta, first_interval=2, stop_rate=4):
    """A^β of the study, straight from the paper's section 4."""
    generator, restart = mpmath.matrix(STUDY.generator), mpmath.matrix(STUDY.restart)
    stop = (stop_rate / (stop_rate - beta)) ** 2
    matrix = mpmath.zeros(4)
    for state, length in enumerate((first_interval, 1, 0.5, 0.5)):
        row = mpmath.exp(beta * length) * mpmath.expm(generator * length)[state, :]
        matrix[state, :] = row[0, 2:] * restart * stop + mpmath.matrix([[row[0], row[1], 0, 0]])
    return matrix


def test_an_inspection_long_after_the_time_changes_nothing():
    model = STUDY.replace(inspection=[Fixed(1e4)] * 4, maintenance=Fixed(1), time=6.1)
    sizes = STUDY.replace(time=6.1).plan().sizes
    found = compiled(model, Grid(ticks=4096, sizes=sizes))
    assert found["reliability"] == close(expm(6.1 * model.generator)[0].sum(), 1e-12)


def test_many_states_give_the_chain_of_their_lumped_form():
    """Past 16 states the tables are laid out differently. Here 20 states are 2, ten times over."""
    rates = np.array([[-3.0, 2.5], [0.0, -2.0]])
    model = SequentialChecking(
        generator=np.kron(rates, np.eye(10)),
        good_states=10,
        restart=np.eye(10, 20),
        inspection=Fixed(0.25),
        maintenance=Fixed(0),
        time=30.1,
    )
    found = values(model, model.plan(), AT_TIME)
    survives = [expm(time * rates)[0].sum() for time in (0.25, 0.1, 30.1)]
    assert found["reliability"] == close(survives[0] ** 120 * survives[1], 1e-10)
    assert found["unmaintained_reliability"] == close(survives[2], 1e-10)


def test_perron_vectors_are_those_of_the_papers_matrix():
    perron = STUDY.perron(STUDY.plan())
    matrix = np.array(paper_matrix(float(perron.rate)).tolist(), dtype=float)[:3, :3]
    right, left = np.asarray(perron.right), np.asarray(perron.left)
    assert matrix @ right[:3] == close(right[:3], 1e-10)
    assert left[:3] @ matrix == close(left[:3], 1e-10)
    assert (right[0], left @ right) == close((1, 1), 1e-14)
    assert (right[3], left[3]) == (0, 0)
    for start in (1, 2):
        there = STUDY.replace(start=start).perron(STUDY.plan())
        assert perron.constants[start] == close(float(there.constants[start]), 1e-10)


def test_hessian_of_the_rate_agrees_with_the_papers_root():
    def exact(interval, stop_rate):
        def singular(beta):
            return mpmath.det(mpmath.eye(4) - paper_matrix(beta, interval, stop_rate))

        return mpmath.findroot(singular, (0.00248373, 0.00248374))

    def rate(at):
        model = STUDY.replace({"inspection.0.value": at[0], "maintenance.rate": at[1]})
        return model.perron(grid).rate

    grid = STUDY.plan()
    hessian = program(jax.hessian(rate))(np.array([2.0, 4.0]))
    with mpmath.workdps(30):
        h = mpmath.mpf("1e-6")
        at = {(i, j): exact(2 + i * h, 4 + j * h) for i in (-1, 0, 1) for j in (-1, 0, 1)}
        first = (at[1, 0] - 2 * at[0, 0] + at[-1, 0]) / h**2
        second = (at[0, 1] - 2 * at[0, 0] + at[0, -1]) / h**2
        mixed = (at[1, 1] - at[1, -1] - at[-1, 1] + at[-1, -1]) / (4 * h**2)
    expected = np.array([[first, mixed], [mixed, second]], dtype=float)
    assert np.asarray(hessian) == close(expected, 1e-7)


def test_laws_of_several_families_agree_with_simulation():
    model = STUDY.replace(
        generator=k_out_of_n(2, 5, 0.3),
        inspection=[Uniform(0.5, 1.5), Fixed(0.75), Uniform(0.25, 0.5), Fixed(1)],
        maintenance=[Mixture([0.3, 0.7], [Fixed(0), Weibull(0.7, scale=0.4)]), Fixed(0.5)],
        start=1,
        time=4.1,
    )
    simulated = simulate(model, paths=40_000, seed=2)
    found = values(model, model.plan(), tuple(simulated))
    assert len(found) == 8
    for name, result in simulated.items():
        assert abs(found[name] - result.value) <= 4 * result.error, name


def test_a_system_that_is_never_inspected():
    rates = np.array([[-1 / 75, 1 / 75], [0.2, -0.2 - 1 / 150]])
    keys = {"good_states": 1, "restart": [[1, 0]], "maintenance": Gamma(2, rate=4)}
    found = solve(SequentialChecking(generator=rates, inspection=Fixed(math.inf), time=1e3, **keys))
    rate = -np.linalg.eigvals(rates).real.max()
    constant = expm(rates * 1000)[0].sum() * math.exp(rate * 1000)
    assert found["mttf"].value == close(2475, 1e-11)
    assert found["reliability"].value == close(0.6683520948, 1e-9)
    assert found[BETA].value == close(rate, 1e-9)
    assert found["asymptotic_constant"].value == close(constant, 1e-9)
    assert (found["inspection_rate"].value, found["maintenance_rate"].value) == (0, 0)


@pytest.mark.parametrize(("never", "pace"), [(0, 1), (1, 1), (3, 1), (3, 60), (2, 0.01)])
def test_some_states_that_are_never_inspected_against_the_chain(never, pace):
    laws = [Exponential(rate=pace)] * 4
    laws[never] = Fixed(math.inf)
    model = STUDY.replace(inspection=laws, maintenance=Exponential(rate=2), time=9.0)
    # A block of true states for each state last seen, and then the two stops.
    chain = np.zeros((18, 18))
    chain[:16, :16] = np.kron(np.eye(4), model.generator)
    chain[16:, [0, 5, 10, 15]], chain[16:, 16:] = 2 * model.restart, -2 * np.eye(2)
    for state in (state for state in range(16) if state // 4 != never):
        chain[state, state] -= pace
        chain[state, [0, 5, 16, 17][state % 4]] += pace
    lived = np.linalg.inv(-chain)[0]
    reached = lived > 1e-12
    lived *= reached
    roots, left, right = eig(chain[np.ix_(reached, reached)], left=True)
    rate, left, right = (part[..., roots.real.argmax()].real for part in (-roots, left, right))
    expected = {
        "reliability": expm(9 * chain)[0].sum(),
        "mttf": lived.sum(),
        "inspection_rate": pace * np.delete(lived[:16].reshape(4, 4), never, 0).sum() / lived.sum(),
        BETA: rate,
        "asymptotic_constant": right[0] * left.sum() / (left @ right),
    }
    found = solve(model)
    for name, value in expected.items():
        assert abs(found[name].value - value) <= found[name].error + 1e-9 * value, name


def test_only_an_inspection_may_never_come():
    with pytest.raises(InputError, match="maintenance must be a finite duration"):
        STUDY.replace(maintenance=Fixed(math.inf))
    assert np.isnan(values(STUDY.replace({"inspection.1.value": math.inf}), STUDY.plan())["mttf"])

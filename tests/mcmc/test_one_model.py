"""The public PyMC model, the sampling graph and the likelihood engine are one model."""

import numpy as np
import pytest
from scipy import integrate, stats

import dualglm as dg
from dualglm.mcmc.graph import Inputs, Target, sampling_rows
from dualglm.mcmc.laplace import laplace_geometry
from dualglm.mcmc.libraries import import_quietly
from dualglm.mcmc.posterior import Posterior
from dualglm.mle.statistics import log_likelihood
from dualglm.model.ops import NUMPY, Ops
from tests.helpers import PAIRS, cells, close, sample_data, sample_spec

pytensor = import_quietly("pytensor")
pt = import_quietly("pytensor.tensor")
INTERPRETED = pytensor.compile.mode.Mode("py", None)


def evaluator(inputs, outputs):
    """Without a compiler, so that nearly a hundred models take seconds."""
    function = pytensor.function(inputs, outputs, mode=INTERPRETED, on_unused_input="ignore")

    def call(*values):
        with np.errstate(all="ignore"):
            return function(*values)

    return call


def parts(spec):
    posterior = Posterior.of(spec)
    target = Target.of(posterior, sampling_rows(posterior), laplace_geometry(posterior))
    position = pt.dvector()
    inputs = Inputs(*(pt.as_tensor(part) for part in target.inputs))
    density = target.structure.log_density(position, inputs, Ops(pt))
    return posterior, target, evaluator([position], [density, pt.grad(density, position)])


def parameters(target, position):
    coefficients, free = target.parameters(position[: target.geometry.size, None])
    return np.r_[coefficients[:, 0], [] if free is None else free]


def log_jacobian(target, position):
    columns = [
        (parameters(target, position + step) - parameters(target, position - step)) / 2e-5
        for step in 1e-5 * np.eye(len(position))
    ]
    return np.linalg.slogdet(columns)[1]


@pytest.mark.parametrize(("family", "link"), PAIRS)
def test_the_three_likelihoods_are_equal_near_the_mode_and_in_the_tails(family, link):
    data = sample_data(family, rows=9).assign(times=[1, 2, 3] * 3)
    spec = sample_spec(family, link, data, "y ~ x", frequencies="times")
    posterior, target, graph = parts(spec)
    model = dg.to_pymc(spec)
    random = np.random.default_rng(0)
    gaps = []
    public = evaluator(model.value_vars, [model.logp(model.observed_RVs), model.logp()])
    far = 2.0 if spec._family.walls else 12.0
    for distance in (0.5, 1.0, far, -far):
        position = (
            distance * random.uniform(0.5, 1, target.size) * random.choice([-1, 1], target.size)
        )
        position[2:] = np.clip(position[2:], -4, 4)
        coefficients, free = target.parameters(position[:, None])
        engine = posterior.log_density(coefficients, free)[0][0]
        whitened = np.linalg.solve(
            target.geometry.root, coefficients[:, 0] - target.geometry.centre
        )
        observed, whole = public(whitened, *([] if free is None else free))
        if not spec._is_quasi:
            close(observed, log_likelihood(spec, posterior.parameters(coefficients, free)), 1e-8)
        density, gradient = graph(position)
        slopes = [
            (
                target.structure.log_density(position + s, target.inputs, NUMPY)
                - target.structure.log_density(position - s, target.inputs, NUMPY)
            )
            / 2e-6
            for s in 1e-6 * np.eye(target.size)
        ]
        close(gradient, slopes, 1e-4, 1e-5 + 1e-8 * abs(engine))
        gaps.append(
            ([whole - engine, density - log_jacobian(target, position) - engine], abs(engine))
        )
    for gap, size in gaps[1:]:
        close(gap, gaps[0][0], 0, 1e-5 + 1e-9 * size)


@pytest.mark.parametrize(
    ("family", "link", "y", "want"),
    [
        ("binomial", "logit", 0, lambda eta: 8 * stats.logistic.logsf(eta)),
        ("binomial", "probit", 8, lambda eta: 8 * stats.norm.logcdf(eta)),
        ("binomial", "cloglog", 8, lambda eta: 8 * np.log(-np.expm1(-np.exp(eta)))),
        (
            "truncated_poisson",
            "log",
            1,
            lambda eta: eta - np.exp(eta) - np.log(-np.expm1(-np.exp(eta))),
        ),
    ],
)
def test_the_public_model_is_exact_where_a_mean_rounds_to_its_limit(family, link, y, want):
    model = dg.to_pymc(
        dg.Spec(
            "y ~ 1",
            {"y": [y, 3]},
            family=family,
            link=link,
            trials=8 if family == "binomial" else None,
        )
    )
    beta = model.replace_rvs_by_values([model["beta"]])[0]
    function = evaluator(model.value_vars, [beta, model.logp(model.observed_RVs, sum=False)[0]])
    origin = function([0.0])[0][0]
    unit = function([1.0])[0][0] - function([0.0])[0][0]
    for eta in (-40.0, 6.0, 40.0):
        close(function([(eta - origin) / unit])[1][0], want(eta), 1e-9, 1e-12)


@pytest.mark.parametrize(
    ("family", "link"),
    [
        ("poisson", "log"),
        ("truncated_poisson", "log"),
        ("exponential", "log"),
        ("binomial", "logit"),
        ("binomial", "cloglog"),
    ],
)
def test_integrating_the_graphs_effects_gives_the_marginal_posterior(family, link):
    spec = sample_spec(family, link, sample_data(family, rows=5), "y ~ x", observation_effects=True)
    posterior, target, graph = parts(spec)
    model = dg.to_pymc(spec)
    grid = np.linspace(-14, 14, 401)
    gaps = []
    public = evaluator(model.value_vars, model.logp([model["y"], model["effect_z"]], sum=False))
    for lead in np.random.default_rng(0).uniform(-1, 1, (3, 3)):

        def density(row=0, u=0.0, lead=lead):
            return target.structure.log_density(
                np.r_[lead, np.eye(5)[row] * u], target.inputs, NUMPY
            )

        close(graph(np.r_[lead, np.zeros(5)])[0], density(), 1e-10)
        integrals = [
            integrate.trapezoid(np.exp([density(row, u) - density() for u in grid]), grid)
            for row in range(5)
        ]
        coefficients, free = target.parameters(lead[:, None])
        gaps.append(
            density()
            + np.log(integrals).sum()
            - log_jacobian(target, lead)
            - posterior.log_density(coefficients, free)[0][0]
        )
    close(gaps, [gaps[0]] * 3, 0, 1e-4)
    whitened = np.linalg.solve(target.geometry.root, coefficients[:, 0] - target.geometry.centre)
    joint = np.exp([sum(public(whitened, free[0], np.full(5, z))) for z in grid / 2])
    close(
        np.log(integrate.trapezoid(joint, grid / 2, axis=0)).sum(),
        log_likelihood(spec, posterior.parameters(coefficients, free)),
    )


def test_rows_tied_at_a_wall_count_once_in_the_gradient():
    _, _, graph = parts(
        dg.Spec("time ~ ag", dg.datasets.load("leukaemia"), family="inverse_gaussian")
    )
    position = np.array([-0.7, -0.9, 0.2])
    close(
        graph(position)[1],
        [(graph(position + s)[0] - graph(position - s)[0]) / 2e-6 for s in 1e-6 * np.eye(3)],
        1e-5,
    )


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_the_public_model_samples_and_predicts_like_any_other():
    pm = import_quietly("pymc")
    with dg.to_pymc(cells(family="negative_binomial")):
        assert pm.sample_prior_predictive(5, var_names=["beta", "theta"], random_seed=1)["prior"][
            "beta"
        ].shape == (1, 5, 3)
        trace = pm.sample(
            300,
            tune=300,
            chains=2,
            cores=1,
            nuts_sampler="pymc",
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
        pm.compute_log_likelihood(trace, progressbar=False)
        pm.set_data({"x": [[1, 0, 0], [1, 100, 100]]}, coords={"row": [0, 1]})
        fresh = pm.sample_posterior_predictive(
            trace, predictions=True, random_seed=1, progressbar=False
        )["predictions"]["y"]
    assert trace["log_likelihood"]["y"].shape == (2, 300, 16)
    close(
        trace["posterior"]["beta"].sel(coefficient="Intercept").mean(), 3.46, 0, 4 * 0.2 / 200**0.5
    )
    assert fresh.shape == (2, 300, 2)
    assert fresh[..., 1].median() > 4 * fresh[..., 0].median()

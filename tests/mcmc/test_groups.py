"""The posterior with group effects."""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy import special, stats

import dualglm as dg
from dualglm.mcmc.checks.sensitivity import group_prior_notes
from dualglm.mcmc.density.collapsed import marginal_log_likelihoods
from dualglm.mcmc.density.laplace import _root
from dualglm.mcmc.density.posterior import Posterior
from dualglm.mle.optimiser.problem import Point
from dualglm.model.spec import model_of
from tests.helpers import close, fitted, grouped_data, mcmc, noted, within_monte_carlo_error
from tests.mcmc.test_one_model import (
    check_many_at_once,
    differences,
    evaluator,
    parts,
    public_values,
)

SD = "sd(Intercept|a)"
DATA = grouped_data("gaussian", levels=5, size=6, sd=1.0)


@cache
def known_noise():
    priors = {"Intercept": "normal(0, 3)", SD: "half_normal(1)"}
    return mcmc(dg.Spec("y ~ 1 + (1|a)", DATA, dispersion=1.0, priors=priors), chains=2, cores=1)


def log_posterior_on_a_grid(means):
    intercept, sd = np.meshgrid(np.linspace(-6, 6, 401), np.linspace(0.0025, 5, 500), sparse=True)
    logs = sum(stats.norm.logpdf(each, intercept, np.sqrt(sd**2 + 1 / 6)) for each in means)
    return intercept, sd, logs - intercept**2 / 18 - sd**2 / 2


def test_five_groups_match_numerical_integration():
    post, means = known_noise(), DATA.groupby("a")["y"].mean()
    intercept, sd, logs = log_posterior_on_a_grid(means)
    weights = special.softmax(logs)
    for name, values in (("Intercept", intercept), (SD, sd)):
        mean = np.sum(weights * values)
        within_monte_carlo_error(post, name, mean, np.sum(weights * (values - mean) ** 2) ** 0.5)
    shrunk = [np.sum(weights * (each - intercept) * sd**2 / (sd**2 + 1 / 6)) for each in means]
    assert np.all(
        np.abs(post.group_effects["estimate"] - shrunk) < 4 * post.group_effects["se"] / 1000**0.5
    )
    assert not post.divergences


def test_loo_by_group_is_the_exact_refit():
    means, squares = DATA.groupby("a")["y"].mean(), 5 * DATA.groupby("a")["y"].var()
    whole = special.logsumexp(log_posterior_on_a_grid(means)[2])
    exact = [
        whole - special.logsumexp(log_posterior_on_a_grid(means.drop(a))[2]) for a in means.index
    ]
    # The last group is far from the rest, so its weights have a heavy tail and need many draws.
    post = mcmc(known_noise().spec, draws=4_000)
    with noted():
        close(
            post.loo(by="a").pointwise,
            exact - (squares + 5 * np.log(2 * np.pi) + np.log(6)) / 2,
            0,
            0.2,
        )


def test_the_comparison_blames_few_groups_and_a_saved_posterior_keeps_its_effects(tmp_path):
    post = known_noise()
    assert "5 groups of a" in dg.compare(fitted(post.spec), post).explanations[SD]
    post.save(tmp_path / "post.dualglm")
    close(dg.load(tmp_path / "post.dualglm").predict(), post.predict(), 1e-12)
    assert post.idata["posterior"]["a_effect"].dims == ("chain", "draw", "a_level", "a_term")
    again = pickle.loads(pickle.dumps(post))
    close(again.group_effects, post.group_effects, 1e-12)


@pytest.mark.parametrize(
    ("term", "options"),
    [
        ("(0 + x|a)", {}),
        ("(x + I(x^2)|a)", {}),
        ("(x||a) + (1|b)", {"family": "negative_binomial"}),
        ("(1|a/b)", {"zero_inflation": True}),
        ("(1|a)", {"observation_effects": True}),
        ("(1|a)", {"hurdle": "~ (x|a) + (1|b)"}),
        ("(1|b)", {"family": "negative_binomial", "dispersion": "~ (1|a)"}),
    ],
)
def test_the_samplers_density_is_the_public_models(term, options):
    spec = dg.Spec(
        f"y ~ x + {term}", grouped_data(levels=6, slope_sd=0.4), **{"family": "poisson", **options}
    )
    (_, target), random = parts(spec), np.random.default_rng(0)
    position = random.normal(0, 0.7, target.size)
    close(target(position)[1], differences(target, position), 1e-4, 1e-5)
    check_many_at_once(target)
    if spec.observation_effects:
        return
    model, groups, gaps = dg.to_pymc(spec), target.layout.latent, []
    public = evaluator(model.value_vars, model.logp())

    def values(position):
        vector, effects = target.unfolded(position[None])
        free = {name: own[0] for name, own in target.layout.split(vector[:, 0]).items()}
        roots = {key: shape.root for key, shape in groups.shapes(free).items()}
        normals = [
            np.linalg.solve(roots[g.key], effects[g.key].reshape(g.levels, -1).T).T for g in groups
        ]
        return [*public_values(target, vector[:, 0]), *normals]

    for position in random.normal(0, 0.7, (2, target.size)):
        steps = 1e-6 * np.eye(target.size)
        flat = [np.hstack([np.ravel(x) for x in values(position + s)]) for s in (*steps, *-steps)]
        jacobian = np.subtract(*np.split(np.array(flat), 2)) / 2e-6
        gaps.append(
            target(position)[0] - public(*values(position)) - np.linalg.slogdet(jacobian)[1]
        )
    close(gaps[0], gaps[1], 0, 1e-5)


def test_the_prior_on_three_correlations_is_lkj():
    spec = dg.Spec("y ~ x + (x + I(x^2)|a)", grouped_data(slope_sd=0.4), family="poisson")
    posterior, random = Posterior.of(model_of(spec)), np.random.default_rng(0)
    (term,) = posterior.model.latent
    group = term.structure
    free = {
        name: special.logit(posterior.prior.auxiliaries[name].sample(random, 200_000))
        for name in group.pairs
    }
    reported = group.reported(group.values_of(free | dict.fromkeys(group.sd_names, 0.0)))
    for values in map(reported.get, group.pairs):
        assert stats.kstest(values, stats.beta(1.5, 1.5, -1, 2).cdf).pvalue > 0.001


def with_origin(origin, term="(x|a)", **options):
    data = grouped_data(slope_sd=0.5)
    data = data.assign(x=data["x"] + origin)
    return dg.Spec(f"y ~ x + {term}", data, family="poisson", **options)


@pytest.mark.parametrize(
    ("term", "origin", "priors"),
    [
        ("(x|a)", 2010, {}),
        ("(x|a)", 2010, {"sd(x|a)": "exponential(2)"}),
        ("(x + I(x^2)|a)", 30, {}),
    ],
)
def test_the_posterior_density_does_not_depend_on_a_slopes_origin(term, origin, priors):
    densities = []
    for shift in (0, origin):
        posterior = Posterior.of(model_of(with_origin(shift, term, priors=priors)))
        model = posterior.model
        free = np.random.default_rng(0).normal(-1, 0.5, (len(model.auxiliaries), 3))
        beta = np.outer([1 - 0.3 * shift, 0.3], [0.8, 1.0, 1.2])
        values = posterior.parameters(np.vstack([model.coefficients.from_user @ beta, free]))
        in_model = posterior.prior.centring.model_values(model, values)
        for name, reported in values.auxiliaries.items():
            close(in_model.auxiliaries[name], reported, 1e-9)
        likelihoods = marginal_log_likelihoods(model, in_model)
        densities.append(likelihoods + posterior.prior.log_density(values))
        assert not list(group_prior_notes(posterior))
    close(*densities, 0, 1e-3)


def test_the_default_prior_is_that_of_the_effect_at_the_mean_year():
    spec = with_origin(2010)
    model = model_of(spec)
    prior = Posterior.of(model).prior
    drawn = prior.draw(model, 2000, np.random.default_rng(0)).auxiliaries
    at_zero, slope, correlation = drawn.values()
    years = grouped_data(slope_sd=0.5)["x"] + 2010
    lever = years.mean() * slope
    at_mean = np.sqrt(at_zero**2 + 2 * correlation * at_zero * lever + lever**2)
    assert stats.kstest(at_mean, stats.halfnorm(0, 2.5).cdf).pvalue > 0.001
    assert stats.kstest(slope * years.std(ddof=0), stats.halfnorm(0, 2.5).cdf).pvalue > 0.001
    assert prior.statements[1][1] == f"for {SD} on centred columns"


@pytest.mark.parametrize(
    ("name", "text", "law"),
    [
        (SD, "exponential(2)", stats.expon(0, 0.5)),
        ("sd(x|a)", "exponential(2)", stats.expon(0, 0.5)),
        ("cor(Intercept,x|a)", "beta(2, 5)", stats.beta(2, 5, -1, 2)),
    ],
)
def test_a_named_prior_stays_on_the_users_scale(name, text, law):
    model = model_of(with_origin(5, priors={name: text}))
    drawn = Posterior.of(model).prior.draw(model, 1000, np.random.default_rng(0))
    assert stats.kstest(drawn.auxiliaries[name], law.cdf).pvalue > 0.001


def test_an_sd_far_beyond_its_default_prior_is_flagged():
    data = grouped_data("gaussian", levels=6, sd=30.0)
    spec = dg.Spec("y ~ 1 + (1|a)", data.assign(y=np.exp(data["y"] / 3)), family="lognormal")
    (note,) = group_prior_notes(Posterior.of(model_of(spec)))
    assert note.terms == (SD,)


def test_the_sampler_follows_the_ridge_between_an_intercepts_sd_and_its_slopes():
    random, a, age = np.random.default_rng(0), np.arange(120) // 10, np.arange(120) % 10 - 4.5
    eta = 1.5 + 0.1 * age + random.normal(0, 0.7, 12)[a] + random.normal(0, 0.15, 12)[a] * age
    data = {"y": random.poisson(np.exp(eta)), "age": age + 20, "a": a}
    post = mcmc(dg.Spec("y ~ age + (age|a)", data, family="poisson"), chains=1, draws=300)
    assert post.diagnostics["ess_bulk"].min() > 150  # It is near 50 if each sd is scaled alone.


def test_a_negative_curvature_still_gives_a_scale_but_a_flat_direction_is_refused():
    def root(information):
        return _root(Point(np.zeros(2), 0.0, np.zeros(2), np.array(information)))

    found = root([[4.0, 0.0], [0.0, -25.0]])
    close(found @ found.T, np.diag([1 / 4, 1 / 25]), 1e-12)
    with pytest.raises(dg.FitError, match="flat in some direction"):
        root([[1.0, 1.0], [1.0, 1.0]])

"""The density that the sampler follows for a series or a map, against the model written out."""

import numpy as np
import pytest
from scipy import stats

import dualglm as dg
from dualglm.mcmc.density.laplace import laplace_geometry
from dualglm.mcmc.density.posterior import Posterior
from dualglm.mcmc.density.target import Target
from dualglm.model.spec import model_of
from tests.helpers import close, noted
from tests.linked import area_covariance, lattice, map_data, serial_covariance, series_data

GRID = lattice(4)
SHUFFLED = {a * 7 % 16: [b * 7 % 16 for b in others] for a, others in GRID.items()}
SERIES = series_data(9, 2, kept=0.9)
SPECS = {
    "counts": lambda: dg.Spec("y ~ x + ar1(t|g)", SERIES, family="poisson"),
    "noise": lambda: dg.Spec("z ~ x + ar1(t)", SERIES.assign(t=SERIES.t + 9 * SERIES.g, g=0)),
    "gamma": lambda: dg.Spec("exp(z) ~ x + ar1(t|g)", SERIES, family="gamma", link="log"),
    "map": lambda: dg.Spec("z ~ x + car(area)", map_data(SHUFFLED), neighbours=SHUFFLED),
}


def target_of(spec):
    with noted():
        posterior = Posterior.of(model_of(spec))
    return Target.of(posterior, laplace_geometry(posterior))


@pytest.mark.parametrize("name", SPECS)
def test_the_effects_have_their_normal_prior_and_the_gradient_is_the_densitys(name):
    spec = SPECS[name]()
    target = target_of(spec)
    (placement,) = target.placements
    position = np.random.default_rng(0).normal(0, 0.7, target.size)
    steps = 1e-5 * np.eye(target.size)
    above, below = (target.at(position + x)[0] for x in (steps, -steps))
    close(target(position)[1], (above - below) / 2e-5, 1e-4, 1e-4)

    vectors, effects = target.unfolded(np.vstack([position, position + steps]))
    (effects,) = effects.values()
    state = np.append(vectors[:, 0], effects[:, 0])[None]
    normals = position[None, placement.span]
    placed = placement.place(placement.pulls(state), state[:, placement.places], normals)
    sd, rho = (
        x.value(free)
        for x, free in zip(placement.term.structure.parameters, vectors[-2:, 0], strict=True)
    )
    if name == "map":
        covariance = area_covariance(SHUFFLED, sd, rho)
    else:
        covariance = serial_covariance(spec.data, sd, rho)
    jacobian = (effects[:, 1:] - effects[:, :1])[:, placement.span] / 1e-5
    want = stats.multivariate_normal.logpdf(effects[:, 0], cov=covariance)
    want += np.linalg.slogdet(jacobian)[1] + len(covariance) * np.log(2 * np.pi) / 2
    close(placed.log_density, want, atol=1e-5)


@pytest.mark.parametrize("name", ["counts", "map"])
def test_a_position_that_overflows_leaves_the_others_as_they_were(name):
    target = target_of(SPECS[name]())
    positions = np.random.default_rng(0).normal(0, 0.7, (3, target.size))
    before = target.at(positions)
    positions[1] *= 1e200
    after = target.at(positions)
    assert after[0][1] == -np.inf
    for one, other in zip(before, after, strict=True):
        close(one[::2], other[::2], 1e-6, 1e-6)
